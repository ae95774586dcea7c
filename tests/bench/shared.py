"""The time and memory of a redrawn test with its interval.

OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 python tests/bench/shared.py
"""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from page import show_table

import ccvreg


def places(r, count):
    where = r.uniform(0, 20, (count, 2))
    w, y = (np.cos(where @ r.normal(0, 0.5, (2, 20))).sum(axis=1) for _ in range(2))
    data = pd.DataFrame({"lat": where[:, 0], "lon": where[:, 1], "x": r.normal(size=count)})
    data = data.assign(w=w + r.normal(size=count), y=y + r.normal(size=count))
    return ccvreg.ols("y ~ w + x", data, lat="lat", lon="lon")


def shocks(r, given):
    shares, values = r.dirichlet(np.full(1000, 0.05), 3000), r.normal(size=1000)
    data = pd.DataFrame({"w": shares @ values, "x": r.normal(size=3000), "y": r.normal(size=3000)})
    return ccvreg.ols("y ~ w + x", data, shares=shares, shocks=values if given else None)


def periods(r, exposed):
    unit, t = np.indices((5000, 200)).reshape(2, -1)
    w = r.normal(size=200).cumsum()[t] * (r.normal(size=5000)[unit] if exposed else 1)
    x, y = r.normal(size=(2, len(t)))
    data = pd.DataFrame({"unit": unit, "t": t, "w": w, "x": x, "y": y})
    return ccvreg.ols("y ~ w + x | unit" + " + t" * exposed, data, groups="unit", time="t")


CASES = {
    "3,000 places": (places, 3000),
    "100,000 places": (places, 100_000),
    "1,000 shocks, 3,000 rows": (shocks, True),
    "The same, with the shocks estimated": (shocks, False),
    "A million rows, a series of 200 periods": (periods, False),
    "The same, times each unit's exposure": (periods, True),
}


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def advise(fit):
    test = fit.diagnose("w").test()
    assert "redraw" in test.kinds
    return test.conf_int()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for title, (make, size) in CASES.items():
        fits = [make(np.random.default_rng(0), size).fit("HC0") for _ in range(3)]
        least = min(seconds(lambda fit=fit: advise(fit)) for fit in fits[:2])
        tracemalloc.start()
        advise(fits[2])
        rows.append([title, f"{least:.2f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"])
        tracemalloc.stop()
        print(*rows[-1], flush=True)
    show_table("shared", ["Design", "Seconds", "Added MB"], rows)
