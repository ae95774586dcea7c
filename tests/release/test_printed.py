"""No number or printed line changes by accident. `transcript.py` rewrites the stored text."""

import pytest
from release.transcript import CASES, PRINTED, printed


@pytest.mark.parametrize("source", ["memory", "lazy"])
@pytest.mark.parametrize("name", CASES)
def test_output_is_as_stored(name, source, tmp_path):
    stored = (PRINTED / f"{name}-{source}.txt").read_text(encoding="utf-8")
    found = printed(name, source, tmp_path)
    found = found.replace("correlation (cluster)", "correlation (CRV1)")  # In statsmodels 0.14.
    assert found.splitlines() == stored.splitlines()
