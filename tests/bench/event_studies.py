"""How often an event study's tests reject, and its speed beside its peers.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/event_studies.py [DRAWS [REGEX]]
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/event_studies.py speed
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/event_studies.py monthly
OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/event_studies.py by [DRAWS]

`speed` needs R with fixest, and `monthly` needs diff-diff.
"""

import re
import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from effects import in_r
from measure import row, seconds

sys.path.insert(0, str(Path(__file__).parents[1]))
from models.events import designs

import ccvreg

RESULTS = Path(__file__).with_suffix(".csv")


def size(draws, pattern):
    """Add to the CSV the designs and methods that it lacks. Power is against 2.5 errors."""
    warnings.simplefilter("ignore")
    rows = pd.read_csv(RESULTS).to_dict("records") if RESULTS.exists() else []
    done = {(row["design"], row["method"]) for row in rows}
    for title in filter(re.compile(pattern).search, designs.DESIGNS):
        shift = 2.5 * np.mean([designs.drawn(title, s)[0].fit().att.std_err for s in range(20)])
        methods = {"Two-way fixed effects": {}} if "two-way" in title else designs.METHODS
        for name in (name for name in methods if (title, name) not in done):
            seeds = range(10_000, 10_000 + draws)
            rates = 100 * designs.rates(title, seeds, shift=shift, **methods[name])
            rows.append({"design": title, "method": name, "draws": draws})
            rows[-1] |= dict(zip(map(" ".join, rates.index), rates.round(1), strict=True))
            pd.DataFrame(rows).sort_values(["design", "method"]).to_csv(RESULTS, index=False)


def by_cohort_and_period(draws):
    for title in (title for title in designs.DESIGNS if "two-way" not in title):
        for name, how in designs.METHODS.items():
            missed = [designs.missed_by(title, s, **how) for s in range(10_000, 10_000 + draws)]
            print(title, name, *(100 * np.mean(missed, axis=0)).round(1), flush=True)


def monthly():
    """3,000 units by 120 months, in 25 cohorts; then ten times the units."""
    import diff_diff

    warnings.simplefilter("ignore")
    small, large = (
        designs.simulated(
            np.random.default_rng(0), dict.fromkeys(range(12, 112, 4), n), 30 * n, 120
        )
        for n in (100, 1000)
    )
    peers = {
        "Callaway-Sant'Anna": diff_diff.CallawaySantAnna(),
        "The same, not yet treated": diff_diff.CallawaySantAnna("not_yet_treated"),
        "Imputation": diff_diff.ImputationDiD(),
    }
    for name, how in designs.METHODS.items():

        def ours(data, how=how):
            return designs.study(data, "y ~ 1", **how).fit()

        calls = [partial(ours, small)]
        calls += [partial(peers[name].fit, small, "y", "g", "t", "first")] if name in peers else []
        mine, *theirs = seconds(*calls)
        if theirs:
            assert abs(calls[0]().params["att"] - calls[1]().overall_att) < 1e-6
            row(name, mine, "diff-diff", theirs[0], 1)
        row(f"{name}, ten times the units", seconds(partial(ours, large))[0], "itself", mine, 12)
        tracemalloc.start()
        ours(small)
        print(f"{name}: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at the peak", flush=True)
        tracemalloc.stop()


def speed(periods, dates):
    n = 10**6 // periods
    data = designs.simulated(np.random.default_rng(0), dict.fromkeys(dates, n // 8), n, periods)
    data = data.rename(columns={"g": "unit"})

    def ours():
        panel = {"unit": "unit", "time": "t", "first_treated": "first"}
        return ccvreg.event_study("y ~ x", data, **panel).fit("cluster").effects.coef.iloc[0]

    (mine,), (other, first) = seconds(ours), in_r("y ~ sunab(first, t) + x | unit + t", data)
    assert abs(ours() - first) < 1e-6
    row(f"Sun-Abraham, {len(dates)} cohorts in {periods} periods", mine, "fixest", other, 1)


if __name__ == "__main__":
    if sys.argv[1:] == ["speed"]:
        speed(10, [4, 6, 8])
        speed(20, [5, 8, 11, 14, 17])
    elif sys.argv[1:] == ["monthly"]:
        monthly()
    elif sys.argv[1:2] == ["by"]:
        by_cohort_and_period(int([*sys.argv, 200][2]))
    else:
        size(int([*sys.argv, 400][1]), [*sys.argv, "", ""][2])
