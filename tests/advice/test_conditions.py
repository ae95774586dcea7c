"""Each condition of the advice is met in a design that it names, and is explained in the manual."""

import pytest
from placebo import conditions

import ccvreg
from ccvreg._advice import choose
from ccvreg._estimators.trust import Condition

pytestmark = pytest.mark.filterwarnings("ignore::ccvreg.CcvregWarning")


@pytest.mark.slow
@pytest.mark.parametrize("name", Condition.ALL)
def test_its_design_fails_it(name):
    with conditions.watching() as failed:
        for seed in range(5):
            conditions.advised(*conditions.drawn(Condition.ALL[name].design, seed))
            if name in failed:
                break
    assert name in failed


def test_a_new_rule_is_a_condition_beside_its_method(monkeypatch):
    model, _ = conditions.drawn("80 of 166 villages", 0)
    assert model.fit().diagnose().recommended == "cluster"

    def big_enough(facts, least):
        return facts.sums.clusters.sizes.min() >= least

    rule = Condition("big_enough", big_enough, "some {units} are tiny", "", threshold=1000)
    first = choose.CLUSTER.trusted
    monkeypatch.setitem(vars(first), "when", (rule, *first.when))
    diagnosis = model.fit().diagnose()
    assert diagnosis.recommended == "CR2"
    assert [each.kind for each in diagnosis._advice.reasons] == ["varies_within", "big_enough"]
    assert "some clusters are tiny" in diagnosis.methods
    assert isinstance(diagnosis.test(), ccvreg.ClusterTest)
