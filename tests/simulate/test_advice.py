"""The rules of the advice that simulation led to."""

import numpy as np
import pandas as pd
import pytest
from simulate import broken_designs

import ccvreg
from ccvreg._estimators.design_based import shrinkage
from ccvreg.simulate import Design, LogitNormal, Population


def fit(data, formula="y ~ w", q=1):
    return ccvreg.ols(formula, data, groups="cluster", treatment="w", cluster_fraction=q).fit()


def blocks(size, n_blocks=400):
    """Blocks with half their units treated, and a constant effect."""
    rng, block = np.random.default_rng(0), np.repeat(np.arange(n_blocks), size)
    w = np.arange(len(block)) % 2
    return pd.DataFrame({"y": w + rng.normal(size=len(w)), "w": w, "block": block})


@pytest.mark.parametrize("size", [2, 4, 10])
@pytest.mark.parametrize("per_cluster", [1, 20])
def test_shrinkage_is_the_gap_to_the_known_variance(size, per_cluster):
    data = blocks(size, 4000).assign(cluster=lambda d: d["block"] // per_cluster)
    analysis = fit(data, "y ~ w | block")._inference.analysis
    hc0 = analysis.sums.cells.hc0
    share = np.sqrt(hc0.item() / (4 / len(data)))
    found = shrinkage.share_of_truth(analysis.sums, analysis.sampling, hc0, {})
    assert found == pytest.approx(share, rel=0.025)


def test_singletons_are_not_mistaken_for_small_blocks():
    singles = blocks(1, 3000).assign(block=lambda d: d["block"] + 100)
    data = pd.concat([blocks(50, 60), singles]).assign(cluster=lambda d: d["block"] % 30)
    assert fit(data, "y ~ w | block").diagnose().recommended == "CCV-BC"


def test_matched_pairs_are_warned_of_and_get_the_cluster_error():
    rng = np.random.default_rng(0)
    results = fit(broken_designs.matched_pairs(rng).draw(rng), "y ~ w | cluster")
    with pytest.warns(ccvreg.DesignWarning, match="about 71% of the truth"):
        results.model.fit(cov_type="CCV")
    assert results.diagnose().recommended == "cluster"


@pytest.mark.parametrize(
    ("n_clusters", "q", "expected"), [(60, 0.05, "cluster"), (12, 0.05, "CR2"), (60, 0.5, "CCV-BC")]
)
def test_few_of_many_clusters_get_a_cluster_error(n_clusters, q, expected):
    data = Population.normal([40] * n_clusters, effect_sd=0.5).sample(Design())
    assert fit(data, q=q).diagnose().recommended == expected


def test_degrees_of_freedom_follow_what_the_error_is_estimated_from():
    def df(probability, q=1, sizes=(400,) * 12, mean_sd=3):
        population = Population.normal(sizes, mean_sd=mean_sd, effect_sd=mean_sd)
        return fit(population.sample(Design(probability)), q=q).diagnose().df

    assert df(0.5) > 100
    assert df(LogitNormal(0, 1)) == pytest.approx(11, abs=1)
    assert df(0.5, q=0.5) == pytest.approx(11, abs=1)
    assert df(0.5, q=0.5, sizes=[3000] * 3 + [100] * 9) == 2
    assert df(0.02, sizes=[100] * 12, mean_sd=0) < 40
