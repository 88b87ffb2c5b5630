"""A scan for pulses, switches and cycles in the data that a level's step times miss.

The data is watched at a few hundred points, at some ten thousand times. Its changes there are
combinations of a few snapshots, and the same combinations are taken to hold everywhere.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ..assembly.courses import WATCHED, watched_points
from ..assembly.pieces import Pieces
from ..assembly.sampled import Field
from ..linalg.piecewise import spanning_rows

_SCAN_TIMES = 10_000  # one call each takes about 0.2 s
_MOST_VALUES = 2**22  # about 0.1 s
_SNAPSHOTS = 24  # each costs a scan in space
# A spline misses a jump by half its height or more, and a sine of five steps by a twentieth.
_SMOOTH = 0.2


@dataclass(frozen=True, eq=False)
class Missed:
    """The mean of the data over each step, less what the scheme and its order account for.

    Attributes:
        times: The times of the snapshots.
        steps: For each step, the weights of the snapshots in what it misses.
        taken: For each step, their weights in the data that the scheme takes.
        size: What is missed relative to the data, over the worst span that ends at T.
        when: About the time at which most is missed.
        end, end_span: The weights in the integral over the last ``end_span`` of the time of the
            data less its mean over the last step. That is a cycle's phase at the end.
    """

    times: np.ndarray
    steps: np.ndarray
    taken: np.ndarray
    size: float
    when: float
    end: np.ndarray
    end_span: float


def _rule(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights of a rule for the mean over a step, on the interval (0, 1).

    It has a prime number of midpoints, against aliasing, and a point just inside each end.
    """
    count = max(5, -(-_SCAN_TIMES // steps))
    while any(count % k == 0 for k in range(2, int(count**0.5) + 1)):
        count += 1
    nodes = np.r_[1e-3, np.arange(count) + 0.5, count - 1e-3] / count
    return nodes, np.r_[0.25, 0.75, np.ones(count - 2), 0.75, 0.25] / count


def missed(
    field: Field, pieces: Pieces | None, end_time: float, steps: int, implicit: bool
) -> Missed | None:
    """Scan for what steps miss that take the data at their start, or end if ``implicit``.

    Where the step times follow the data, the levels' corrections show the scheme's error. Only what
    a spline through them misses counts then. Returns None if the data never changes. Without
    ``pieces`` the data has no place.
    """
    dt, (nodes, weights) = end_time / steps, _rule(steps)
    inside = np.arange(steps)[:, None] + nodes
    # The scheme never asks for one end of the time, where the data need not be defined.
    grid = np.arange(steps + 1.0)
    grid[0 if implicit else -1] = inside[0, 0] if implicit else inside[-1, -1]
    times = dt * np.append(grid, inside)
    x = np.empty((3, 0))
    if pieces is not None:
        x = watched_points(field, pieces, end_time, np.clip(_MOST_VALUES // len(times), 8, WATCHED))
    values = np.array([np.ravel(field(x, t)) for t in times.tolist()])
    changes = values - values[1]
    if not (rows := spanning_rows(changes, _SNAPSHOTS)):
        return None
    basis, triangle = np.linalg.qr(changes[rows].T)
    signals = changes @ basis
    at_grid, scanned = signals[: steps + 1], signals[steps + 1 :].reshape(*inside.shape, -1)
    taken, means = at_grid[1:] if implicit else at_grid[:-1], weights @ scanned

    residuals = scanned - scipy.interpolate.CubicSpline(grid, at_grid)(inside)
    is_smooth = _norm(residuals).max(axis=1) <= _SMOOTH * _norm(np.ptp(scanned, axis=1))
    miss = np.where(is_smooth[:, None], weights @ residuals, means - taken)
    is_seen = _norm(miss) > 1e-12 * np.abs(signals).max()  # rounding
    miss *= is_seen[:, None]
    sizes = _norm(values[steps + 1 :]).reshape(inside.shape) @ weights
    late_miss, late_size = np.cumsum(_norm(miss)[::-1]), np.cumsum(sizes[::-1])
    shares = late_miss / np.maximum(late_size, late_miss + np.finfo(float).tiny)
    worst = int(np.argmax(_norm(miss) >= 0.999 * _norm(miss).max()))
    when = dt * inside[worst, _norm(scanned[worst] - taken[worst]).argmax()]

    tails = np.cumsum((weights[:, None] * (scanned[-1] - means[-1]))[::-1], axis=0) * ~is_smooth[-1]
    short = int(np.argmax(_norm(tails) >= 0.7 * _norm(tails).max()))

    def of_snapshots(coordinates: np.ndarray, total: float) -> np.ndarray:
        parts = np.linalg.solve(triangle, coordinates.T).T
        return np.concatenate([parts, total - parts.sum(axis=-1, keepdims=True)], axis=-1)

    return Missed(
        times=times[[*rows, 1]],
        steps=of_snapshots(miss, 0.0),
        taken=of_snapshots(taken, 1.0),
        size=float(shares.max()),
        when=float(when),
        end=of_snapshots(dt * tails[short], 0.0),
        end_span=dt * float(weights[::-1][: short + 1].sum()),
    )


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
