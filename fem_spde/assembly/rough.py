"""Adaptive quadrature for data that the standard rule does not resolve: jumps, layers and spikes.

The data is scanned: it is integrated by composite rules whose points are much closer together than
a coarse mesh's. Smooth data keeps the standard rule. For rough data, the pieces whose rule
disagrees most with the scan are cut, again and again, until a budget of points is spent.

A piece whose own rule is as dense as the scan needs no finer one. It is screened instead: its error
is estimated from how far its values are from a quadratic. Data that is given on a mesh has no
features below its grain, the volume of that mesh's smallest cell. So it gets a coarser scan, and
once a limited number of pieces has been scanned, the others are only screened.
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

#: The effort for data that is known to be smooth, and so is not scanned.
UNSCANNED = -1.0
#: The points of a scan, by the pieces' dimension. They take milliseconds, to 0.05 s in 3D.
SCAN_POINTS = {1: 2**16, 2: 2**19, 3: 2**20}
# Errors relative to ∫|f|. Below the first, data is smooth even if it has single precision. Above
# the second it is rough, however fast the error falls.
_NEGLIGIBLE, _GROSS = 1e-7, 1e-2
_ROUNDING = 1e-12  # a smaller relative error means that the rule is exact, as for a polynomial
_LEAST_SIZE = 1e-250  # a floor for ∫|f|, which leaves room to divide by a bell's far tail
# Halving the cells divides the error by 32 or more for smooth data, 4 at a kink and 2 at a jump.
_SMOOTH_GAIN, _WORST_PIECES = 8, 64
# A piece with a smaller relative error is not cut. A jump then takes about the points of a scan.
_PIECE_ERROR = {1: 1e-10, 2: 1e-8, 3: 1e-8}
# A round cuts the pieces whose errors are within the first factor of the worst. Errors within the
# second count as equal and are treated alike, so that rounding cannot choose among them.
_CUT_RANGE, _TIE = 19, 1.001
# A corner is probed this far inside a scan's piece, so that a jump between cells does not count.
_INSET = 1e-4
# A jump can hide between a corner and the nearest point, in about this share of a piece.
_HIDDEN_SHARE = 0.02
_GRAIN_POINTS = 64  # of a scan, in the smallest cell of data that is given on a mesh
_GRAIN_BUDGET = {1: 2**15, 2: 2**18, 3: 2**17}  # the most points that it adds: each takes a search
_MISFIT_SHARE = 0.25  # at a jump or a kink, about the rule's error over the misfit of a quadratic
_SMALLEST = 1e-9  # a piece's size over its coordinates, at which the inset is 100 roundings


@dataclass(frozen=True, eq=False)
class Roughness:
    """The result of a scan that has found some data to be rough.

    Attributes:
        name: The data's name in messages.
        pieces: The pieces on which the standard rule integrates the data.
        error: The error that is left, relative to ∫|f|.
        place: The centre of the piece with the largest error.
    """

    name: str
    pieces: Pieces
    error: float
    place: np.ndarray


def _scan_spacing(pieces: Pieces, effort: float) -> float:
    """The volume for each point of a scan that has ``effort`` times the usual points."""
    return float(pieces.volumes.sum()) / (effort * SCAN_POINTS[pieces.dim])


def quadratics(barycentric: np.ndarray) -> np.ndarray:
    """A basis of the quadratic polynomials, with a row for each point."""
    i, k = np.triu_indices(barycentric.shape[1])
    return barycentric[:, i] * barycentric[:, k]


def _inset_corners(dim: int, inset: float) -> np.ndarray:
    """The barycentric coordinates of a simplex's corners, moved a little towards its centre."""
    return (1 - inset) * np.eye(dim + 1) + inset / (dim + 1)


@cache
def _screen(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of a screening, and the matrix from values there to their misfit.

    The points are the standard rule's and the corners. The misfit is zero for any quadratic.
    """
    points = np.vstack([reference_rule(dim)[0], _inset_corners(dim, _INSET)])
    misfits = linalg.null_space(quadratics(points).T)
    return points, misfits * _MISFIT_SHARE / len(points) ** 0.5


def _screened(pieces: Pieces, functions: Sequence[Function]) -> Iterator[tuple[np.ndarray, ...]]:
    """For each function, the pieces' errors and means of |f|, estimated by a screening."""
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
    """The pieces' errors and means of |f|, for each function and each of ``own_depths``.

    The error of a composite rule of an own depth is how far its moments against the linear
    functions are from those of the scan, which is the composite rule of ``depth``.
    """
    corners = _inset_corners(pieces.dim, _INSET * 0.5**depth)
    (scan, weights), *own = rules = [composite_rule(pieces.dim, k) for k in (depth, *own_depths)]
    x = pieces.at(np.vstack([*(points for points, _ in rules), corners]))
    ends = np.cumsum([len(points) for points, _ in rules])
    for f in functions:
        values = f(x).reshape(-1, len(pieces), ends[-1] + len(corners))
        inside, *at_own, at_corners = np.split(values, ends, axis=2)
        low, high = inside.min(axis=2), inside.max(axis=2)
        beyond = np.maximum(at_corners.max(axis=2) - high, low - at_corners.min(axis=2))
        sliver = _HIDDEN_SHARE * 0.5**depth * np.maximum(beyond - (high - low), 0.0)
        moments, sizes = inside @ (scan * weights[:, None]), np.abs(inside) @ weights + sliver
        for found, (points, own_weights) in zip(at_own, own, strict=True):
            errors = np.abs(moments - found @ (points * own_weights[:, None])).sum(axis=2) + sliver
            yield errors.sum(axis=0), sizes.sum(axis=0)


def _errors(
    pieces: Pieces,
    functions: Sequence[Function],
    depths: np.ndarray,
    own_depths: Sequence[int] = (0,),
) -> tuple[np.ndarray, np.ndarray]:
    """The error of each piece's rule, and its ∫|f|, both of shape (functions, pieces).

    A piece is scanned to its depth, or screened if that is zero. With several ``own_depths``, the
    rule under test is refined to each, and a function has a row for each. The components of a
    function count together, so one that is mere rounding is not rough.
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


def _shared_errors(
    pieces: Pieces, functions: Sequence[Function], depths: np.ndarray, comm: Communicator
) -> list[np.ndarray]:
    """The result of ``_errors`` on all ranks, each of which takes a share of the pieces."""

    def rows(mine: slice) -> np.ndarray:
        return np.vstack(_errors(pieces.take(mine), functions, depths[mine])).T

    return np.split(comm.by_shares(rows, len(pieces)).T, 2)


def _is_rough(pieces: Pieces, f: Function, errors: np.ndarray, size: float, spacing: float) -> bool:
    """Whether the standard rule is far off, or gains little from halving its worst pieces."""
    if not _NEGLIGIBLE * size < errors.sum() <= _GROSS * size:
        return bool(errors.sum() > _GROSS * size)
    count = min(_WORST_PIECES, len(errors))
    worst = pieces.take(np.argpartition(errors, -count)[-count:])
    depths = worst.depths(spacing, least=3)
    before, after = _errors(worst, [f], depths, own_depths=(0, 1))[0].sum(axis=1)
    is_polynomial = before < _ROUNDING * size * worst.volumes.sum() / pieces.volumes.sum()
    return bool(_SMOOTH_GAIN * after > before and not is_polynomial)


def _rough_ones(
    pieces: Pieces,
    functions: Sequence[Function],
    spacing: float,
    least_depth: int,
    comm: Communicator,
) -> tuple[list[Function], np.ndarray, np.ndarray]:
    """The functions that are rough, with their rows of ``_errors``."""
    errors, sizes = _shared_errors(pieces, functions, pieces.depths(spacing, least_depth), comm)
    totals = np.maximum(sizes.sum(axis=1), _LEAST_SIZE)
    rows = [
        k for k, f in enumerate(functions) if _is_rough(pieces, f, errors[k], totals[k], spacing)
    ]
    return [functions[k] for k in rows], errors[rows], sizes[rows]


def _can_be_cut(pieces: Pieces) -> np.ndarray:
    """For each piece, whether it is large enough for floating point to resolve its children."""
    smallest = _SMALLEST * np.abs(pieces.points).max()
    # No simplex has more volume than a cube of its diameter, which settles nearly all at once.
    is_large = pieces.volumes > smallest**pieces.dim
    is_large[~is_large] = diameters(pieces.take(~is_large).vertices()) > smallest
    return is_large


def _worst(errors: np.ndarray, most: int, floor: float) -> np.ndarray:
    """A mask of the pieces to cut next: at ``most`` so many, all with errors above a ``floor``."""
    ranked = np.sort(np.append(errors, 0.0))[::-1]
    return errors > max(ranked[0] / _CUT_RANGE, _TIE * ranked[min(most, len(errors))], floor)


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
        share: A factor on the points of the scan, below one for functions that are expensive.
        comm: The ranks that share the scan.
        grain: The volume below which the functions have no features, or zero if it is not known.
    """
    if effort == UNSCANNED:
        return None
    dim, scan_effort = pieces.dim, max(effort, 1.0)
    rule_points = len(reference_rule(dim)[1])
    spacing = max(
        _scan_spacing(pieces, share * scan_effort / len(functions) ** 0.5),
        min(grain, pieces.volumes.max()) / _GRAIN_POINTS / scan_effort,
    )
    # So many more pieces are scanned even where a screening would be dense enough. That finds the
    # tips of a lone feature.
    scans_left = scan_effort * SCAN_POINTS[dim] / 4 / (2**dim * rule_points) if grain else math.inf
    budget = min(budget, _GRAIN_BUDGET[dim]) if grain else budget
    cuts_left = int(effort * budget / (rule_points * (2**dim - 1)))
    is_open = _can_be_cut(pieces)
    too_small, pieces = pieces.take(~is_open), pieces if is_open.all() else pieces.take(is_open)

    # Most functions are smooth, which a mere screening shows on a fine mesh.
    if not grain and pieces.volumes.mean() < spacing * rule_points:
        functions = _rough_ones(pieces, functions, spacing, least_depth=0, comm=comm)[0]
    if functions:
        functions, errors, sizes = _rough_ones(
            pieces, functions, spacing, least_depth=len(pieces) < scans_left, comm=comm
        )
    if not functions:
        return None

    totals, is_open = np.full((len(functions), 1), _LEAST_SIZE), np.ones(len(pieces), dtype=bool)
    while True:
        # The totals grow when a spike is found of which the scan saw only the foot.
        totals = np.maximum(totals, sizes.sum(axis=1, keepdims=True))
        error = (errors / totals).max(axis=0)
        if not (cut := _worst(error * is_open, cuts_left, _PIECE_ERROR[dim])).any():
            place = pieces.take(error.argmax(keepdims=True)).vertices()[0].mean(axis=0)
            return Roughness(name, pieces.joined([too_small]), float(error.sum()), place)
        children = pieces.take(cut).split()
        cuts_left, scans_left = cuts_left - int(cut.sum()), scans_left - len(children)
        depths = children.depths(spacing, least=scans_left > 0)
        new_errors, new_sizes = _shared_errors(children, functions, depths, comm)
        pieces = pieces.take(~cut).joined([children])
        errors = np.hstack([errors[:, ~cut], new_errors])
        sizes = np.hstack([sizes[:, ~cut], new_sizes])
        is_open = np.append(is_open[~cut], _can_be_cut(children))


def linear_misfit(
    cells: Pieces, f: Function, effort: float = 1.0, comm: Communicator = ALONE
) -> np.ndarray:
    """The largest and the mean distance of f from its best linear fit on each cell: (2, cells)."""

    def rows(mine: slice) -> np.ndarray:
        misfit = np.zeros((2, len(some := cells.take(mine))))
        for which, depth in some.blocks(some.depths(_scan_spacing(cells, effort))):
            linear, weights = composite_rule(cells.dim, depth)
            values = f(some.take(which).at(linear)).reshape(len(which), -1)
            fit = np.linalg.solve(linear.T * weights @ linear, linear.T * weights)
            distances = np.abs(values - values @ fit.T @ linear.T)
            misfit[:, which] = distances.max(axis=1), distances @ weights
        return misfit.T

    return comm.by_shares(rows, len(cells)).T
