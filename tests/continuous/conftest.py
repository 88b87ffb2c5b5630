import pytest


@pytest.fixture(autouse=True)
def always_small_scans(small_scans):
    """The data here is smooth in space, and its pulses are wider than a thousandth of the time."""
