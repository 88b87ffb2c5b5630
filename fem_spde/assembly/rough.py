"""Adaptive quadrature for data that the standard rule does not resolve: jumps, layers and spikes.

The data is scanned on points much closer together than a coarse mesh's. Smooth data keeps the
standard rule. For rough data, pieces are cut where their rule disagrees with the scan.

A piece whose own rule is as dense as the scan needs no finer one. It is screened instead, by how
far its values are from a quadratic. Data that is given on a mesh has no features below that mesh's
cells. So it gets a coarser scan, and once that many values are spent, pieces are only screened.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from ..geometry.simplices import diameters
from ..parallel.communicator import ALONE, Communicator
from .pieces import Pieces, composite_rule
from .quadrature import reference_rule

#: From points of shape (3, n), their values, or a row of those for each component.
Function = Callable[[np.ndarray], np.ndarray]

#: The points of a scan, by the pieces' dimension. They take milliseconds, to 0.05 s in 3D.
SCAN_POINTS = {1: 2**16, 2: 2**19, 3: 2**20}
# Errors relative to ∫|f|. Below the first, data is smooth even if it has single precision. Above
# the second it is rough, however fast the error falls.
_NEGLIGIBLE, _GROSS = 1e-7, 1e-2
_ROUNDING, _LEAST_SIZE = 1e-12, 1e-250  # the second leaves room to divide by a bell's far tail
# Halving the cells divides the error by 32 or more for smooth data, 4 at a kink and 2 at a jump.
_SMOOTH_GAIN, _WORST_PIECES = 8, 64
_PIECE_ERROR = {1: 1e-10, 2: 1e-8, 3: 1e-8}  # a jump then takes about as many points as the scan
# A corner is probed this far inside a scan's piece, so that a jump between cells does not count.
_INSET = 1e-4
_GRAIN_POINTS = 64  # of a scan, in the smallest cell of data that is given on a mesh
_GRAIN_BUDGET = {1: 2**15, 2: 2**18, 3: 2**17}  # the most points that it adds: each takes a search
_MISFIT_SHARE = 0.25  # at a jump or a kink, about the rule's error over the misfit of a quadratic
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


def quadratics(barycentric: np.ndarray) -> np.ndarray:
    """A basis of the quadratic polynomials, with a row for each point."""
    i, k = np.triu_indices(barycentric.shape[1])
    return barycentric[:, i] * barycentric[:, k]


def _inset_corners(dim: int, inset: float) -> np.ndarray:
    return (1 - inset) * np.eye(dim + 1) + inset / (dim + 1)


@cache
def _screen(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule's points and the corners, and the sums of their values that no quadratic has."""
    points = np.vstack([reference_rule(dim)[0], _inset_corners(dim, _INSET)])
    misfits = linalg.null_space(quadratics(points).T)
    return points, misfits * _MISFIT_SHARE / len(points) ** 0.5


def _screened(pieces: Pieces, functions: Sequence[Function]) -> Iterator[tuple[np.ndarray, ...]]:
    """For each function, about each piece's error and its mean of |f|, from its own rule."""
    (points, misfits), weights = _screen(pieces.dim), reference_rule(pieces.dim)[1]
    x, weights = pieces.at(points), np.pad(weights, (0, pieces.dim + 1))
    for f in functions:
        values = f(x).reshape(-1, len(pieces), len(points))
        sizes = (np.abs(values) @ weights).sum(axis=0)
        unit = sizes.max() or 1.0  # the squares may overflow in extreme units
        residuals = values @ (misfits / unit)
        errors = unit * np.sqrt(np.einsum("cpk,cpk->p", residuals, residuals))
        yield errors, sizes


def _scanned(
    pieces: Pieces, functions: Sequence[Function], depth: int, own_depths: Sequence[int]
) -> Iterator[tuple[np.ndarray, ...]]:
    """The pieces' errors and sizes by a composite rule, for each function and ``own_depths``."""
    corners = _inset_corners(pieces.dim, _INSET * 0.5**depth)
    (scan, weights), *own = rules = [composite_rule(pieces.dim, k) for k in (depth, *own_depths)]
    x = pieces.at(np.vstack([*(points for points, _ in rules), corners]))
    ends = np.cumsum([len(points) for points, _ in rules])
    for f in functions:
        values = f(x).reshape(-1, len(pieces), ends[-1] + len(corners))
        inside, *at_own, at_corners = np.split(values, ends, axis=2)
        # A jump can hide between a corner and the nearest point, in a few percent of a piece.
        low, high = inside.min(axis=2), inside.max(axis=2)
        beyond = np.maximum(at_corners.max(axis=2) - high, low - at_corners.min(axis=2))
        sliver = 0.02 * 0.5**depth * np.maximum(beyond - (high - low), 0.0)
        moments, sizes = inside @ (scan * weights[:, None]), np.abs(inside) @ weights + sliver
        for found, (points, own_weights) in zip(at_own, own, strict=True):
            errors = np.abs(moments - found @ (points * own_weights[:, None])).sum(axis=2) + sliver
            yield errors.sum(axis=0), sizes.sum(axis=0)


def _misses(
    pieces: Pieces,
    functions: Sequence[Function],
    depths: np.ndarray,
    own_depths: Sequence[int] = (0,),
) -> tuple[np.ndarray, np.ndarray]:
    """The error of each piece's rule, and ∫|f|, with a row for each function.

    With several ``own_depths``, the rule is halved so often, and a function has a row for each.
    The components of a function count together, so one that is mere rounding is not rough.
    """
    errors, sizes = np.zeros((2, len(functions) * len(own_depths), len(pieces)))
    for which, depth in pieces.blocks(depths):
        some = pieces.take(which)
        found = (
            _scanned(some, functions, depth, own_depths) if depth else _screened(some, functions)
        )
        for row, both in enumerate(found):
            errors[row, which], sizes[row, which] = both
    return errors * pieces.volumes, sizes * pieces.volumes


def _shared_misses(
    pieces: Pieces, functions: Sequence[Function], depths: np.ndarray, comm: Communicator
) -> list[np.ndarray]:
    def rows(mine: slice) -> np.ndarray:
        return np.vstack(_misses(pieces.take(mine), functions, depths[mine])).T

    return np.split(comm.by_shares(rows, len(pieces)).T, 2)


def _is_rough(pieces: Pieces, f: Function, errors: np.ndarray, size: float, spacing: float) -> bool:
    """Whether the standard rule is far off, or gains little from halving its worst pieces."""
    if not _NEGLIGIBLE * size < errors.sum() <= _GROSS * size:
        return bool(errors.sum() > _GROSS * size)
    count = min(_WORST_PIECES, len(errors))
    worst = pieces.take(np.argpartition(errors, -count)[-count:])
    before, after = _misses(worst, [f], worst.depths(spacing, least=3), (0, 1))[0].sum(axis=1)
    is_polynomial = before < _ROUNDING * size * worst.volumes.sum() / pieces.volumes.sum()
    return bool(_SMOOTH_GAIN * after > before and not is_polynomial)


def _rough_ones(
    pieces: Pieces,
    functions: Sequence[Function],
    spacing: float,
    least_depth: int,
    comm: Communicator,
) -> tuple[list[Function], np.ndarray, np.ndarray]:
    """The functions that are rough, with their ``_misses``."""
    errors, sizes = _shared_misses(pieces, functions, pieces.depths(spacing, least_depth), comm)
    totals = np.maximum(sizes.sum(axis=1), _LEAST_SIZE)
    rows = [
        k for k, f in enumerate(functions) if _is_rough(pieces, f, errors[k], totals[k], spacing)
    ]
    return [functions[k] for k in rows], errors[rows], sizes[rows]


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
    grain: float = 0.0,
) -> Roughness | None:
    """Finer pieces for some functions of x, or None if they are all smooth.

    Args:
        budget: About the most points that may be added.
        effort: A factor on the budget and the scan. With zero, the pieces are only judged.
        share: The part of the usual scan that dear functions get.
        comm: The ranks that share the scan.
        grain: The volume below which the functions have no features, if that is known.
    """
    spacing = scan_spacing(pieces, share * max(effort, 1.0) / len(functions) ** 0.5)
    spacing = max(spacing, min(grain, pieces.volumes.max()) / _GRAIN_POINTS / max(effort, 1.0))
    is_open, per_piece = _can_be_cut(pieces), len(composite_rule(pieces.dim, 1)[1])
    # The pieces that may yet get more than a screening. The first find a lone feature's tips.
    looks = max(effort, 1.0) * SCAN_POINTS[pieces.dim] / 4 / per_piece if grain else math.inf
    budget = min(budget, _GRAIN_BUDGET[pieces.dim]) if grain else budget
    closed, pieces = pieces.take(~is_open), pieces if is_open.all() else pieces.take(is_open)
    rough = functions
    if not grain and pieces.volumes.mean() < spacing * len(reference_rule(pieces.dim)[1]):
        rough = _rough_ones(pieces, functions, spacing, 0, comm)[0]  # most are smooth
    if rough:
        rough, errors, sizes = _rough_ones(pieces, rough, spacing, len(pieces) < looks, comm)
    if not rough:
        return None
    totals = np.full((len(rough), 1), _LEAST_SIZE)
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
        depths = children.depths(spacing, least=(looks := looks - len(children)) > 0)
        new_errors, new_sizes = _shared_misses(children, rough, depths, comm)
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
