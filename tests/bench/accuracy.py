"""Every design-based error against the truth, on designs chosen to be hard.

    python tests/bench/accuracy.py                         # run what accuracy.csv lacks
    python tests/bench/accuracy.py --redo CCV-BC advice    # run these estimators again
    python tests/bench/accuracy.py --only 'sound|harder'   # only sections or designs that match

Results are stored after each design, so an interrupted run resumes. A design's samples depend on
its name alone, so estimators that are run at different times see the same ones.
"""

import argparse
import re
import sys
import time
import zlib
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from page import CALIBRATION, calibration, show_table

sys.path.insert(0, str(Path(__file__).parents[1]))

from simulate import broken_designs, designs

from ccvreg import simulate

RESULTS = Path(__file__).with_suffix(".csv")
KEY = ["section", "design", "fit"]
MEASURES = ["ratio", "ratio_mc_error", "coverage", "coverage_mc_error", "std_err", "true_sd"]
COLUMNS = [*KEY, "cov_type", "term", *MEASURES, "asymptotic_sd", "warned", "n_reps", "note"]

DRAWS = {
    "CCV": {"n_splits": 4},
    "TSCB": {"n_boot": 100},
    "pairs-bootstrap": {"n_boot": 100},
    "wild-bootstrap": {"n_boot": 100},
}
OURS = ["CCV", "TSCB", "CCV-BC", "advice"]
EVERY = ["robust", "cluster", "CR2", "CR3", "pairs-bootstrap", "wild-bootstrap", "CA", *OURS]
GUARDS = ["policy-panel", "group-assignment", "strata", "second-arm", "explained-shares", "any"]

SECTIONS = {
    "sound": (designs.SOUND, EVERY, 2000),
    "extended": (designs.EXTENDED, ["robust", "cluster-assignment", "cluster", *OURS], 2000),
    "harder": (designs.HARDER, EVERY, 1000),
    "paper": (designs.PAPER, ["robust", "cluster", *OURS], 500),
    "2017": (designs.PAPER_2017, ["robust", "cluster", "CA", "CCV-BC"], 500),
}
CHOSEN = ["sound", "extended", "harder"]
FEWER_REPS = {"Baseline": 200}

build = lru_cache(1)(designs.build)


def seed(name):
    return zlib.crc32(f"samples of {name}".encode())


def in_framework(name, fit, n_reps, cov_types, n_jobs):
    population, design = build(name)
    table = simulate.coverage(
        population,
        design,
        cov_types,
        fixed_effects=fit == "FE",
        n_reps=FEWER_REPS.get(name, n_reps),
        cov_kwds={key: DRAWS[key] for key in cov_types if key in DRAWS},
        rng=seed(name),
        n_jobs=n_jobs,
    )
    true = simulate.variances(population, design, fixed_effects=fit == "FE")["true"]
    return table.assign(asymptotic_sd=table["term"].map(np.sqrt(true)))


def broken(name, cov_types, n_jobs):
    study = broken_designs.build(name).study({key: DRAWS.get(key, {}) for key in cov_types})
    return study.run(500, seed(name), n_jobs, show=True)


def false_alarms(name, fit, n_reps, kinds, n_jobs):
    counts = broken_designs.count_findings(name, fit == "FE", n_reps, seed(name))
    shares = [counts[kind] / n_reps for kind in kinds]
    return pd.DataFrame({"cov_type": kinds, "warned": shares, "n_reps": n_reps})


def jobs():
    """Yield each run's key, its estimators, and a function of those estimators and n_jobs."""
    for section, (names, cov_types, n_reps) in SECTIONS.items():
        for name in names:
            for fit in ["OLS"] if "assigned whole" in name else ["OLS", "FE"]:
                yield (section, name, fit), cov_types, partial(in_framework, name, fit, n_reps)
    for name in broken_designs.BROKEN:
        yield ("broken", name, "own"), ["cluster", *OURS], partial(broken, name)
    for number, name in enumerate(designs.SOUND, 1):
        # The guards see only the assignment, in which designs 2, 4 and 6 repeat 1, 3 and 5.
        for fit in () if number in (2, 4, 6) else ("OLS", "FE"):
            n_reps = 200 if number < 7 else 500
            yield ("alarms", name, fit), GUARDS, partial(false_alarms, name, fit, n_reps)


def stored():
    return pd.read_csv(RESULTS, dtype={"section": str}) if RESULTS.exists() else None


def run(only, estimators, redo, n_jobs):
    for key, cov_types, measure in jobs():
        results = stored()
        done = (
            [] if results is None else results["cov_type"][(results[KEY] == list(key)).all(axis=1)]
        )
        wanted = [c for c in cov_types if c not in set(done) or c in redo or "all" in redo]
        wanted = [c for c in wanted if not estimators or c in estimators]
        if not wanted or not re.search(only, " ".join(key)):
            continue
        start = time.process_time()
        table = measure(wanted, n_jobs).assign(**dict(zip(KEY, key, strict=True)))
        table = table.reindex(columns=COLUMNS)
        table["note"] = table["note"].astype(object).fillna("").astype(str).str[:60]
        results = pd.concat([stored(), table]).drop_duplicates(COLUMNS[:5], keep="last")
        results = results.sort_values(KEY, kind="stable")
        results.to_csv(RESULTS.with_suffix(".tmp"), index=False, float_format="%.4g")
        RESULTS.with_suffix(".tmp").replace(RESULTS)
        print(*key, f"{time.process_time() - start:.0f} s", sep=" | ", flush=True)


def share(value, digits=2):
    return f"{value:.{digits}f}".removeprefix("0")


def cell(row):
    """Write "ratio / coverage", in bold if it fails, with the share of samples that warned."""
    if not row.n_reps:
        return "–"
    text = f"{share(row.ratio)} / {share(row.coverage)}"
    if round(row.ratio, 2) < 0.9 or row.coverage + 2 * row.coverage_mc_error < 0.93:
        text = f"**{text}**"
    return text + (f" w{row.warned:.0%}" if row.warned >= 0.05 else "")


def accuracy_table(results, section):
    rows, header = [], []
    for key, cov_types, _ in jobs():
        if key[0] == section:
            found = results[(results[KEY] == list(key)).all(axis=1)]
            cells = {row.cov_type: cell(row) for row in found.itertuples()}
            count = 1 if section == "broken" else 2
            header = [*["Design", "Fit"][:count], *cov_types]
            rows.append([*key[1 : 1 + count], *map(cells.get, cov_types)])
    return header, rows


def summary_table(results):
    """Give each estimator's range over the designs that meet the assumptions."""
    part, rows = results[results["section"].isin(CHOSEN) & (results["n_reps"] > 0)], []
    for name in [*EVERY[:1], "cluster-assignment", *EVERY[1:]]:
        own = part[part["cov_type"] == name]
        for fit, each in own.groupby("fit") if name in OURS else [("Both", own)]:
            rows.append([name, fit, *calibration(each["ratio"], each["coverage"])])
    return ["Error", "Fit", *CALIBRATION], rows


def equations_table(results):
    """Set the simulated standard deviations against equations 2 and 16."""
    part, rows = results[results["section"].isin(SECTIONS) & (results["cov_type"] == "cluster")], []
    for fit, own in part.groupby("fit"):
        ratio = own["true_sd"] / own["asymptotic_sd"]
        off = (ratio - 1).abs() * np.sqrt(2 * own["n_reps"]) > 3
        others = zip(own["design"][off], ratio[off], strict=True)
        names = "; ".join(f"{name.lstrip('0123456789 ')} ({share(r)})" for name, r in others)
        span = f"{share(ratio[~off].min())} to {share(ratio[~off].max())}"
        rows.append([fit, f"{(~off).sum()} of {len(own)}", span, names])
    return ["Fit", "Agree", "Their ratios", "The others"], rows


def alarms_table(results):
    part, rows = results[results["section"] == "alarms"], []
    for kind in GUARDS:
        own = part[part["cov_type"] == kind]
        if len(own):
            worst = own.loc[own["warned"].idxmax()]
            where = f" ({worst['design']}, {worst['fit']})" if worst["warned"] else ""
            label = "Any warning" if kind == "any" else kind.replace("-", " ").capitalize()
            rows.append([label, f"{own['warned'].mean():.2%}", f"{worst['warned']:.2%}{where}"])
    return ["Check", "All designs", "Worst design"], rows


def show_tables():
    results = stored()
    show_table("chosen", *summary_table(results))
    for section in ("paper", "broken"):
        show_table(section, *accuracy_table(results, section))
    show_table("equations", *equations_table(results))
    show_table("alarms", *alarms_table(results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="", help="a regular expression for 'section design fit'")
    parser.add_argument("--estimators", nargs="+", default=[], help="run only these")
    parser.add_argument("--redo", nargs="+", default=[], help="estimators to run again, or 'all'")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    run(arguments.only, arguments.estimators, arguments.redo, arguments.jobs)
    show_tables()
