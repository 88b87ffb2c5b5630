import pytest

from fem_spde.assembly.rough import SCAN_POINTS


@pytest.fixture(autouse=True)
def small_scans(monkeypatch):
    """The data here is smooth in space, and its pulses are wider than a thousandth of the time."""
    monkeypatch.setattr("fem_spde.linalg.following.SCAN_TIMES", 1009)
    monkeypatch.setattr("fem_spde.assembly.courses._HUNT_TIMES", 8)
    for dim in SCAN_POINTS:
        monkeypatch.setitem(SCAN_POINTS, dim, 2**12)
