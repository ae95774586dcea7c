import pytest
from likelihood import cases


@pytest.fixture
def data():
    return cases.panel()
