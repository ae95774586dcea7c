"""Few treated clusters that are unlike the controls, against a simulation with a known truth."""

import numpy as np
import pandas as pd
import pytest

import ccvreg
from ccvreg._hypothesis.few_treated.ferman_pinto import rescaling

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")


def test_rescaling_recovers_known_variances():
    rng, sizes = np.random.default_rng(0), np.geomspace(2, 200, 20_000)[:, None]
    spread = np.sqrt(1 + 30 / sizes)
    resid = spread * rng.normal(size=sizes.shape)
    factors = rescaling(np.ones((1, 1)), resid, np.ones_like(sizes), sizes, np.array([0]))
    assert factors.mean(axis=0)[0] == pytest.approx((spread[0] / spread).ravel(), rel=0.1)


def test_a_small_treated_cluster_needs_the_rescaling():
    rng, sizes = np.random.default_rng(1), np.geomspace(3, 300, 40)
    pvalues = []
    for _ in range(150):
        y = rng.normal(size=40) * np.sqrt(0.01 + 1 / sizes)
        data = pd.DataFrame({"y": y, "w": 1 * (np.arange(40) == 0), "g": np.arange(40)})
        fit = ccvreg.ols("y ~ w", data, groups="g").fit()
        plain = fit.cluster_test("w", "conley-taber")
        pvalues.append([plain.pvalue, fit.cluster_test("w", "ferman-pinto", sizes=sizes).pvalue])
    unscaled, rescaled = (np.array(pvalues) <= 0.05).mean(axis=0)
    assert unscaled > 0.2 and 0 < rescaled < 0.1
