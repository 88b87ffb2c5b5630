"""Adaptive quadrature for data that the standard rule does not resolve: jumps, layers and spikes.

The data is scanned on points much closer together than a coarse mesh's. Smooth data keeps the
standard rule. For rough data, pieces are cut where their rule disagrees with the scan.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.simplices import diameters
from ..parallel.communicator import ALONE, Communicator
from .pieces import Pieces, composite_rule
from .quadrature import reference_rule

Function = Callable[[np.ndarray], np.ndarray]

#: The points of a scan, by the pieces' dimension. They take milliseconds, to 0.05 s in 3D.
SCAN_POINTS = {1: 2**16, 2: 2**19, 3: 2**20}
# Errors relative to ∫|f|. Below the first, data is smooth even if it has single precision. Above
# the second it is rough, however fast the error falls.
_NEGLIGIBLE, _GROSS = 1e-7, 1e-2
# Halving the cells divides the error by 32 or more for smooth data, 4 at a kink and 2 at a jump.
_SMOOTH_GAIN, _WORST_PIECES = 8, 64
_PIECE_ERROR = {1: 1e-10, 2: 1e-8, 3: 1e-8}  # a jump then takes about as many points as the scan
# A corner is probed this far inside a scan's piece, so that a jump between cells does not count.
_INSET = 1e-4
_SMALLEST = 1e-9  # a piece's size over its coordinates, at which the inset is 100 roundings


@dataclass(frozen=True, eq=False)
class Roughness:
    """What a scan has found in rough data.

    Attributes:
        pieces: On these the standard rule integrates the data.
        error: What that still misses, relative to ∫|f|.
        place: The point where it misses most.
    """

    name: str
    pieces: Pieces
    error: float
    place: np.ndarray


def scan_spacing(pieces: Pieces, effort: float = 1.0) -> float:
    """The volume for each point of a scan."""
    return float(pieces.volumes.sum()) / (effort * SCAN_POINTS[pieces.dim])


def _misses(
    pieces: Pieces, functions: Sequence[Function], depths: np.ndarray, own_depth: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """How far each piece's rule is from a composite one, and ∫|f|, with a row for each function."""
    errors, sizes = np.zeros((2, len(functions), len(pieces)))
    own, own_weights = composite_rule(pieces.dim, own_depth)
    for which, depth in pieces.blocks(depths):
        inset = _INSET * 0.5**depth
        corners = (1 - inset) * np.eye(pieces.dim + 1) + inset / (pieces.dim + 1)
        scan, weights = composite_rule(pieces.dim, depth)
        x = pieces.take(which).at(np.vstack([scan, own, corners]))
        moments = np.vstack([scan * weights[:, None], -own * own_weights[:, None], 0 * corners])
        for row, f in enumerate(functions):
            values = f(x).reshape(len(which), -1)
            inside, at_corners = values[:, : len(scan)], values[:, -len(corners) :]
            # A jump can hide between a corner and the nearest point, in a few percent of a piece.
            low, high = inside.min(axis=1), inside.max(axis=1)
            beyond = np.maximum(at_corners.max(axis=1) - high, low - at_corners.min(axis=1))
            sliver = 0.02 * 0.5**depth * np.maximum(beyond - (high - low), 0.0)
            errors[row, which] = np.abs(values @ moments).sum(axis=1) + sliver
            sizes[row, which] = np.abs(inside) @ weights + sliver
    return errors * pieces.volumes, sizes * pieces.volumes


def _shared_misses(
    pieces: Pieces, functions: Sequence[Function], spacing: float, comm: Communicator
) -> list[np.ndarray]:
    def rows(mine: slice) -> np.ndarray:
        some = pieces.take(mine)
        return np.vstack(_misses(some, functions, some.depths(spacing))).T

    return np.split(comm.by_shares(rows, len(pieces)).T, 2)


def _is_rough(pieces: Pieces, f: Function, errors: np.ndarray, size: float, spacing: float) -> bool:
    """Whether the standard rule is far off, or gains little from halving its worst pieces."""
    if not _NEGLIGIBLE * size < errors.sum() <= _GROSS * size:
        return bool(errors.sum() > _GROSS * size)
    worst = pieces.take(np.argsort(-errors)[:_WORST_PIECES])
    depths = np.maximum(worst.depths(spacing), 3)
    before, after = (_misses(worst, [f], depths, own)[0].sum() for own in (0, 1))
    return bool(_SMOOTH_GAIN * after > before)


def _can_be_cut(pieces: Pieces) -> np.ndarray:
    smallest = _SMALLEST * np.abs(pieces.points).max()
    # No simplex has more volume than a cube of its diameter, which settles nearly all at once.
    doubtful = pieces.volumes <= smallest**pieces.dim
    is_large = ~doubtful
    is_large[doubtful] = diameters(pieces.take(doubtful).vertices()) > smallest
    return is_large


def roughness(
    name: str,
    pieces: Pieces,
    functions: Sequence[Function],
    budget: float,
    effort: float = 1.0,
    share: float = 1.0,
    comm: Communicator = ALONE,
) -> Roughness | None:
    """Finer pieces for some functions of x, or None if they are all smooth.

    Args:
        budget: About the most points that may be added.
        effort: A factor on the budget and the scan. With zero, the pieces are only judged.
        share: The part of the usual scan that dear functions get.
        comm: The ranks that share the scan.
    """
    # Many functions share the scan, which never has fewer points than the halved pieces.
    spacing = scan_spacing(pieces, share * max(effort, 1.0) / len(functions) ** 0.5)
    is_open = _can_be_cut(pieces)
    closed, pieces = pieces.take(~is_open), pieces if is_open.all() else pieces.take(is_open)
    errors, sizes = _shared_misses(pieces, functions, spacing, comm)
    totals = np.maximum(sizes.sum(axis=1), 1e-250)  # room to divide by a bell's far tail
    rows = [
        k for k, f in enumerate(functions) if _is_rough(pieces, f, errors[k], totals[k], spacing)
    ]
    if not rows:
        return None
    rough, totals = [functions[k] for k in rows], totals[rows, None]
    errors, sizes = errors[rows], sizes[rows]
    room = int(effort * budget / (len(reference_rule(pieces.dim)[1]) * (2**pieces.dim - 1)))
    is_open = np.ones(len(pieces), dtype=bool)
    while True:
        # The totals grow when a spike is found of which the scan saw only the foot.
        totals = np.maximum(totals, sizes.sum(axis=1, keepdims=True))
        error = (errors / totals).max(axis=0)
        ranked = np.sort(np.append(error * is_open, 0.0))[::-1]
        # A threshold treats pieces with equal errors alike, so rounding cannot choose among them.
        fitting = 1.001 * ranked[min(room, len(pieces))]
        cut = is_open & (error > max(ranked[0] / 19, fitting, _PIECE_ERROR[pieces.dim]))
        if not cut.any():
            place = pieces.take(error.argmax(keepdims=True)).vertices()[0].mean(axis=0)
            return Roughness(name, pieces.joined([closed]), float(error.sum()), place)
        children, room = pieces.take(cut).split(), room - int(cut.sum())
        new_errors, new_sizes = _shared_misses(children, rough, spacing, comm)
        pieces = pieces.take(~cut).joined([children])
        errors = np.hstack([errors[:, ~cut], new_errors])
        sizes = np.hstack([sizes[:, ~cut], new_sizes])
        is_open = np.append(is_open[~cut], _can_be_cut(children))


def linear_misfit(
    cells: Pieces, f: Function, effort: float = 1.0, comm: Communicator = ALONE
) -> np.ndarray:
    """Rows for the largest and the mean distance of f from its best linear fit on each cell."""

    def rows(mine: slice) -> np.ndarray:
        misfit = np.zeros((2, len(some := cells.take(mine))))
        for which, depth in some.blocks(some.depths(scan_spacing(cells, effort))):
            linear, weights = composite_rule(cells.dim, depth)
            values = f(some.take(which).at(linear)).reshape(len(which), -1)
            fit = np.linalg.solve(linear.T * weights @ linear, linear.T * weights)
            distances = np.abs(values - values @ fit.T @ linear.T)
            misfit[:, which] = distances.max(axis=1), distances @ weights
        return misfit.T

    return comm.by_shares(rows, len(cells)).T
