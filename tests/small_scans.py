"""Lighter scans and checks, for the tests in which they have nothing to find.

The library scans all data for narrow features, in space and in time. That takes a fixed time, which
is most of a small problem's. The tests of rough data, the calibration and the examples keep the
scans at their full size.
"""

import pytest

from fem_spde.assembly.rough import SCAN_POINTS


def shrink_scans(patch):
    """For data that is smooth in space, and has no pulse shorter than a thousandth of the time."""
    patch.setattr("fem_spde.linalg.following.SCAN_TIMES", 1009)
    patch.setattr("fem_spde.resolution.time_scan._SCAN_TIMES", 1000)
    patch.setattr("fem_spde.assembly.courses._HUNT_TIMES", 8)
    for dim in SCAN_POINTS:
        patch.setitem(SCAN_POINTS, dim, 2**12)


def shrink_for_ranks():
    """For a job that compares numbers of ranks, and so needs every step but none in earnest.

    The cost model takes a tiny level's samples to be nearly free, though each batch of a
    distributed one needs several messages. So the checks also get their least number of samples.
    """
    shrink_scans(patch := pytest.MonkeyPatch())
    patch.setattr("fem_spde.estimation.sensitivity._ENOUGH_SAMPLES", 32)
    patch.setattr("fem_spde.estimation.sensitivity._ENOUGH_SECONDS", 0.0)
