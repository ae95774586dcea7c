"""Lazy results on a local Spark session equal in-memory ones."""

import pytest
from lazy.lazy_cases import (
    EXACT_TERMS,
    EXPRESSIONS,
    check_exact,
    check_expression,
    check_guard,
    check_many,
    check_messy,
    check_model,
    users,
)
from numpy.testing import assert_allclose

import ccvreg

pytestmark = pytest.mark.spark


@pytest.fixture
def engine(on_spark):
    return on_spark


@pytest.mark.parametrize("name", ["weights", "units", "arms"])
def test_models(name, data, engine):
    check_model(name, data, engine(data))


def test_missing_values_and_narrow_types(data, engine):
    check_messy(data, engine)


@pytest.mark.filterwarnings("ignore::ccvreg.DataWarning")
@pytest.mark.parametrize("right", EXPRESSIONS[2:8])
def test_expressions(right, data, engine):
    check_expression(right, data, engine(data))


@pytest.mark.parametrize("right", EXACT_TERMS)
def test_terms_pick_numpys_rows(right, engine):
    check_exact(right, engine)


@pytest.mark.parametrize("name", ["time-unused"])
def test_guards(name, data, engine):
    check_guard(name, data, engine)


def test_partitions_do_not_matter(data, engine):
    frame = engine(data)
    tables = [
        ccvreg.lazy.ols("y ~ w", source, groups="state", qk=0.5).fit().compare().table["std_err"]
        for source in (frame, frame.repartition(5))
    ]
    assert_allclose(*tables, rtol=1e-10)


def test_infinite_values_are_refused(data, engine):
    with pytest.raises(ccvreg.InputError, match="is infinite"):
        ccvreg.lazy.ols("y ~ I(x / w)", engine(data)).fit()


@pytest.mark.parametrize("name", ["by-user", "user-effects"])
def test_many_clusters(name, engine, few_are_many):
    check_many(name, engine(users()), few_are_many)
