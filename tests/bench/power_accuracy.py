"""How often the advised test finds the effect that ccvreg.power gives 80%.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/power_accuracy.py [STUDIES [REGEX]]
"""

import re
import sys
from pathlib import Path

import numpy as np

import ccvreg

sys.path.insert(0, str(Path(__file__).parents[1]))
from planning import studies

N_PILOTS = 25


def textbook_power(given, effect):
    """Return what the normal formula with the design effect of equal clusters promises."""
    from scipy.stats import norm

    sizes, icc, share = given["cluster_size"], given["icc"], given.get("treated_share", 0.5)
    inflation = 1 - icc if given.get("assigned") == "units" else 1 + (np.mean(sizes) - 1) * icc
    variance = inflation * (1 - given.get("rsquared", 0)) / (sum(sizes) * share * (1 - share))
    return norm.cdf(effect / np.sqrt(variance) - norm.ppf(0.975))


if __name__ == "__main__":
    count, chosen = int([*sys.argv, 1000][1]), re.compile([*sys.argv, "", ""][2]).search
    for number, (title, given) in enumerate(studies.PLANS.items()):
        if chosen(title):
            found, first = ccvreg.power(**given), 100_000 * (number + 1)
            rate = studies.rate_of_plan(title, found.effect, range(first, first + count))
            cells = f"{found.effect:.2f} | {rate:.1%} | {textbook_power(given, found.effect):.0%}"
            print(f"| {title} | {found.method} | {cells} |", flush=True)
    for title in filter(chosen, studies.PILOTS):
        effects = studies.effects_of_pilots(title, range(5000, 5000 + N_PILOTS))
        rate = studies.rate_after_pilots(title, effects, range(10_000, 10_000 + count))
        low, high = np.quantile(effects / np.median(effects), [0.1, 0.9])
        print(f"| {title} | {rate:.1%} | {low:.2f} to {high:.2f} |", flush=True)
