"""Lighter scans and checks, for the tests that are about something else.

The library scans all data for narrow features, in space and in time. That takes a fixed time, which
is most of a small problem's. The lighter scans take the same steps on fewer points, so they still
find a jump or a hot spot. The tests of rough data, the calibration and the examples keep the scans
at their full size.

``patch`` is pytest's ``monkeypatch``. A job of its own needs none, since it has nothing to undo.
"""

import gc

from mpi4py import MPI

from fem_spde.assembly import courses, distributed, rough
from fem_spde.estimation import diagnostics, hidden_bias, sensitivity, truncation
from fem_spde.estimation.diagnostics import _discretisation_bias
from fem_spde.linalg import following
from fem_spde.moments.low_rank import mean
from fem_spde.noise import kernel
from fem_spde.resolution import reference, resolution, time_scan


class _ForGood:
    """Patches as ``monkeypatch`` does, and spares a job the import of pytest."""

    setitem = staticmethod(dict.__setitem__)

    @staticmethod
    def setattr(owner, name, value):
        assert hasattr(owner, name), name
        setattr(owner, name, value)


def shrink_scans(patch=_ForGood):
    """For data whose features span over a thousandth of the time, and of the domain's volume."""
    patch.setattr(following, "SCAN_TIMES", 1009)
    patch.setattr(time_scan, "_SCAN_TIMES", 1000)
    patch.setattr(courses, "_HUNT_TIMES", 8)
    patch.setattr(rough, "_WORST_PIECES", 8)
    patch.setattr(kernel, "_CHECKED_POINTS", 40)
    for dim in rough.SCAN_POINTS:
        patch.setitem(rough.SCAN_POINTS, dim, 2**12)


def skip_unread_biases(patch=_ForGood):
    """A run with given samples then leaves out its check for hidden bias, and changes nothing else.

    That suits a test which looks at neither the bias nor the warnings of such a run.
    """

    def unless_samples_are_given(estimator, column, rmse):
        return (0.0, None) if rmse is None else _discretisation_bias(estimator, column, rmse)

    patch.setattr(diagnostics, "_discretisation_bias", unless_samples_are_given)


def _rough_means(*arguments):
    """``means_at`` to four digits."""
    tol, mean._TOL = mean._TOL, 1e-4
    try:
        return mean.means_at(*arguments)
    finally:
        mean._TOL = tol


def shrink_for_ranks(with_check=True):
    """For a job that compares numbers of ranks, and so needs every step but none in earnest.

    Each batch and each solve of a distributed level needs several messages, which are slow while
    ranks share a core. So the checks get about two batches each, and a rough reference or two.

    With given samples, the check for hidden bias can only show that no rank hangs in it. It is left
    out on one rank, and unless the job is ``with_check``, since others may take the same steps.
    """
    if not with_check or MPI.COMM_WORLD.size == 1:
        skip_unread_biases()
    shrink_scans(patch := _ForGood)
    patch.setattr(sensitivity, "_ENOUGH_SAMPLES", 32)
    patch.setattr(sensitivity, "_ENOUGH_SECONDS", 0.0)
    patch.setattr(hidden_bias, "_FIRST_SAMPLES", 32)
    patch.setattr(distributed, "_WHOLE_SAMPLES", 16)
    patch.setattr(truncation, "_SAMPLES", 64)
    patch.setattr(reference, "means_at", _rough_means)
    patch.setattr(resolution, "_REFERENCE_SECONDS", 0.1)
    gc.freeze()  # collections then pass over the libraries, also those at the exit
