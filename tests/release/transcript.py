"""All that a user sees of a model: numbers, printed tables, warnings and refusals.

    PYTHONPATH=tests python tests/release/transcript.py

That rewrites the files in ``printed/``. Read their diff before committing it.
"""

import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from lazy.lazy_cases import in_memory, policy_panel, survey

import ccvreg

PRINTED = Path(__file__).with_name("printed")
ESTIMATORS = [
    *("robust", "cluster", "cluster-assignment", "CR0", "CR1", "CR2", "CR3", "pairs-bootstrap"),
    *("wild-bootstrap", "conley", "driscoll-kraay", "thompson", "CCV", "TSCB", "CCV-BC", "CA"),
    *("nonrobust", "fixed scale", "HC0", "HC1", "HC2", "HC3", "HAC", "hac-panel", "hac-groupsum"),
]
TESTS = ["percentile-t", "ibragimov-mueller", "donald-lang", "conley-taber"]

CASES = {
    "experiment": (survey, "y ~ w + x", {"groups": "state", "time": "year", "qk": 1}),
    "households": (
        survey,
        "y ~ home_w + x | state",
        {"groups": "state", "assignment": "home", "weights": "wt", "qk": 0.5},
    ),
    "panel": (policy_panel, "y ~ w | g + t", {"groups": "g", "time": "t"}),
    "unclustered": (survey, "y ~ x + female", {}),
}


def record(title, action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            text = str(action())
        except ccvreg.InputError as error:
            text = f"{type(error).__name__}: {error}"
    ours = [w for w in caught if issubclass(w.category, ccvreg.CcvregWarning)]
    text = re.sub(r"(?m)^(Date|Time):.{30}", r"\1: ", text)
    lines = [f"## {title}", *(f"{w.category.__name__}: {w.message}" for w in ours), text]
    return "\n".join(line.rstrip() for line in "\n".join(lines).splitlines())


def numbers(model, cov_type):
    draws = {"n_boot": 200} if "boot" in cov_type or cov_type == "TSCB" else {}
    lags = {"maxlags": 1} if cov_type.lower().startswith("hac") else {}
    fit = model.fit(cov_type=cov_type, **draws, **lags)
    values = np.array([fit.bse.iloc[-2:], fit.conf_int().iloc[-2:, 0]]).ravel()
    return f"{fit.cov_kwds['description']}\n{' '.join(f'{value:.6g}' for value in values)}"


def transcript(model, cov_types=ESTIMATORS):
    parts = {name: partial(numbers, model, name) for name in cov_types}
    parts["summary"] = lambda: model.fit().summary(slim=True)
    parts["diagnosis"] = lambda: model.fit().diagnose(1)
    parts["table"] = lambda: ccvreg.table([model.fit()], ["HC1", "CR3", "CCV-BC"], stars=True)
    parts["wild"] = lambda: model.fit().wild_bootstrap_test(1, n_boot=199)
    parts |= {name: lambda name=name: model.fit().cluster_test(1, name) for name in TESTS}
    return "\n\n".join(record(*part) for part in parts.items()) + "\n"


def printed(name, source, folder):
    make, formula, design = CASES[name]
    if source == "memory":
        return transcript(in_memory(formula, make(), **design))
    make().to_parquet(Path(folder) / "rows.parquet", index=False)
    return transcript(ccvreg.lazy.ols(formula, Path(folder) / "rows.parquet", **design))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in CASES:
            for source in ("memory", "lazy"):
                text = printed(name, source, folder)
                (PRINTED / f"{name}-{source}.txt").write_text(text, encoding="utf-8")
