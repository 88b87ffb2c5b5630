import pytest

from fem_spde.assembly.rough import SCAN_POINTS


@pytest.fixture(autouse=True)
def small_scans_in_space(monkeypatch):
    """A scan's million points take seconds if each needs a call or a search."""
    monkeypatch.setattr("fem_spde.assembly.rough._WORST_PIECES", 8)
    for dim in SCAN_POINTS:
        monkeypatch.setitem(SCAN_POINTS, dim, 2**12)
