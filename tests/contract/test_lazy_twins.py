"""Every lazy model equals its twin in memory, on each engine, with few clusters and with many."""

import pytest
from lazy.conftest import engine, few_are_many, on_spark, spark  # noqa: F401
from lazy.lazy_cases import TWINS, check_twin, slow_but, users

each_model = pytest.mark.parametrize("name", slow_but(["logit", "poisson-discrete", "iv"], TWINS))


@each_model
def test_with_sums_by_cluster(name, engine):  # noqa: F811
    check_twin(name, engine(users()), "user")


@each_model
def test_with_sums_finished_in_the_engine(name, engine, few_are_many):  # noqa: F811
    found, _ = check_twin(name, engine(users()), "user")
    assert found._inference.analysis.sums.subsample


@pytest.mark.spark
@pytest.mark.parametrize(
    ("name", "many"), [("logit-discrete-effects", False), ("poisson", True), ("iv", False)]
)
def test_on_spark(name, many, on_spark, request):  # noqa: F811
    if many:
        request.getfixturevalue("few_are_many")
    check_twin(name, on_spark(users()), "user", cov_types=["auto"])
