"""Lighter scans and checks, for the tests that are about something else.

The library scans all data for narrow features, in space and in time. That takes a fixed time, which
is most of a small problem's. The lighter scans take the same steps on fewer points, so they still
find a jump or a hot spot. The tests of rough data, the calibration and the examples keep the scans
at their full size.
"""

import pytest

from fem_spde.assembly.rough import SCAN_POINTS


def shrink_scans(patch):
    """For data whose features span over a thousandth of the time, and of the domain's volume."""
    patch.setattr("fem_spde.linalg.following.SCAN_TIMES", 1009)
    patch.setattr("fem_spde.resolution.time_scan._SCAN_TIMES", 1000)
    patch.setattr("fem_spde.assembly.courses._HUNT_TIMES", 8)
    for dim in SCAN_POINTS:
        patch.setitem(SCAN_POINTS, dim, 2**12)


def shrink_for_ranks():
    """For a job that compares numbers of ranks, and so needs every step but none in earnest.

    Each batch of a distributed level needs several messages, which are slow while ranks share a
    core. So the checks get about two batches each.
    """
    shrink_scans(patch := pytest.MonkeyPatch())
    patch.setattr("fem_spde.estimation.sensitivity._ENOUGH_SAMPLES", 32)
    patch.setattr("fem_spde.estimation.sensitivity._ENOUGH_SECONDS", 0.0)
    patch.setattr("fem_spde.estimation.hidden_bias._FIRST_SAMPLES", 32)
    patch.setattr("fem_spde.assembly.distributed._WHOLE_SAMPLES", 16)
    patch.setattr("fem_spde.estimation.truncation._SAMPLES", 64)


def skip_hidden_biases(patch):
    """For a run with given samples whose bias is not looked at. The check changes nothing else."""
    patch.setattr("fem_spde.estimation.estimator.Estimator.hidden_biases", lambda *arguments: [])
