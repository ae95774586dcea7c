"""Spark with two executors, each a process of its own."""

import pytest
from lazy.lazy_cases import assert_same, users

import ccvreg
from ccvreg.lazy._sources.engines import SparkSource

pytestmark = pytest.mark.spark

MASTER = "local-cluster[2, 1, 1024]"


def test_nothing_the_size_of_the_clusters_reaches_the_driver(spark, on_spark, monkeypatch):
    data, sizes, run = users(400_000, 150_000), [], SparkSource._run
    monkeypatch.setattr(SparkSource, "_run", lambda *given: sizes.append(run(*given)) or sizes[-1])
    found = ccvreg.lazy.ols("y ~ v + x | day", on_spark(data), groups="user", qk=1).fit()
    assert_same(found, ccvreg.ols("y ~ v + x | day", data, groups="user", qk=1).fit())
    assert "CCV-BC" in f"{found.summary()}{found.diagnose()}"
    assert max(map(len, sizes)) < 22_000 < found.n_groups / 5
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3  # With the driver.
