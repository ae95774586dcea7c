"""How close the estimators, the guards and the advice come to the truth."""

import numpy as np
import pytest
from simulate import broken_designs, designs

from ccvreg.simulate import coverage

pytestmark = pytest.mark.study

# Ratio and coverage from an independent implementation, at 2,000 replications on populations of
# its own, with 4 splits and 100 draws.
INDEPENDENT = {
    ("3 Strong heterogeneity", False): {
        "CCV": (1.04, 0.97),
        "TSCB": (0.99, 0.94),
        "CCV-BC": (0.98, 0.95),
    },
    ("7 Small clusters", False): {
        "CCV": (1.50, 1.00),
        "TSCB": (1.00, 0.95),
        "CCV-BC": (1.05, 0.96),
    },
    ("11 Half untreated", True): {
        "CCV": (1.01, 0.95),
        "TSCB": (1.00, 0.95),
        "CCV-BC": (1.01, 0.95),
    },
}
DRAWS = {"CCV": {"n_splits": 4}, "TSCB": {"n_boot": 100}}


@pytest.mark.parametrize(("name", "fixed_effects"), INDEPENDENT)
def test_sound_designs_match_an_independent_implementation(name, fixed_effects):
    expected, n_reps = INDEPENDENT[name, fixed_effects], 1000
    table = coverage(
        *designs.build(name),
        [*expected, "advice"],
        fixed_effects=fixed_effects,
        n_reps=n_reps,
        cov_kwds=DRAWS,
    )
    *rows, advice = table.itertuples()
    both = np.sqrt(1 + n_reps / 2000)
    for row in rows:
        ratio, covered = expected[row.cov_type]
        assert abs(row.ratio - ratio) < 3 * both * row.ratio_mc_error, row
        covered = np.clip(row.coverage, covered - 0.005, covered + 0.005)  # It has two digits.
        pooled = (n_reps * row.coverage + 2000 * covered) / (n_reps + 2000)
        assert abs(row.coverage - covered) <= 3 * both * np.sqrt(pooled * (1 - pooled) / n_reps)
    assert advice.coverage > 0.93 - 2 * advice.coverage_mc_error
    assert advice.ratio < 1.25


@pytest.mark.parametrize("fixed_effects", [False, True])
def test_weights_households_and_three_arms_at_once(fixed_effects):
    table = coverage(
        *designs.build("All three"),
        ["TSCB", "CCV-BC"],
        fixed_effects=fixed_effects,
        n_reps=400,
        cov_kwds={"TSCB": {"n_boot": 50}},
    )
    assert (table["ratio"] > 0.92 - 2 * table["ratio_mc_error"]).all()
    assert (table["ratio"] < 1.10 + 2 * table["ratio_mc_error"]).all()
    assert (table["coverage"] > 0.93 - 2 * table["coverage_mc_error"]).all()


@pytest.mark.parametrize(
    "name", [name for name in broken_designs.BROKEN if "no household" not in name]
)
def test_broken_designs_are_right_or_name_the_cause(name):
    case = broken_designs.build(name)
    n_reps = 20 if case.cause else 250
    for row in case.study(DRAWS | {"CCV-BC": {}, "advice": {}}).run(n_reps, 0).itertuples():
        if not case.cause:
            assert row.ratio > 0.9 - 2 * row.ratio_mc_error, row
        elif row.cov_type == "advice":
            assert row.warned == 1 or "CCV" not in row.note, row
        elif row.cov_type == "CCV-BC" and "pairs" in name:
            assert row.warned == 0, row  # It has a form for pairs.
        else:
            assert row.warned == 1, row
            assert case.cause in row.note


@pytest.mark.parametrize(
    ("name", "fixed_effects"),
    [("7 Small clusters", False), ("8 Tiny clusters", True), ("11 Half untreated", True)],
)
def test_guards_rarely_fire_on_sound_designs(name, fixed_effects):
    # At a rate of 1%, 200 samples give more than 6 alarms less than once in 200 tries.
    assert max(broken_designs.count_findings(name, fixed_effects, 200, 0).values()) <= 6
