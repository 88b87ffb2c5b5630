"""A user's function of points, called by the convention that it was written for.

The convention is found by trying each on a few of the points, the probes. One fits if the function
accepts it, and gives each point a value that does not depend on the other points of the call. The
native convention is that of dolfinx: x of shape (3, n).
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from ...errors import InputError
from ...geometry.mesh import Mesh
from ...geometry.simplices import evenly_spaced, in_space
from . import tracing
from .conventions import Anchored, Call, Collapsed, Columns, Convention, OneByOne, PointSets, Rows
from .values import Mismatch, agree, check_time, real_array

_GROUP_SIZE = 5  # so that no number of points can be taken for a number of coordinates
# The number of probes for the first argument, and for the second one of a kernel.
_PROBES, _MANY_PROBES = (35, 10), (1000, 10)
# Shares of the end time at which a function is tried too, since it may branch on the time.
_TRIAL_TIMES = 0.13, 0.37, 0.61, 0.83, 0.99
_NATIVE = Columns(3)
_NATIVE_OR_CONSTANT = Columns(3, may_collapse=True)
_ADVICE = {  # by the number of arguments that are points
    1: "Points come as x of shape (3, n): write it in terms of x[0], x[1] and x[2], with np.where "
    "for a choice and axis=0 in sums and norms.",
    2: "Points come in the shapes (3, n, 1) and (3, 1, m): write it as in "
    "lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0)).",
}


def _probes(sets: PointSets, counts: Sequence[int]) -> list[np.ndarray]:
    """Evenly spaced points of each set, as many as ``counts`` says, with repeats if need be."""
    return [
        x[:, np.linspace(0, x.shape[1] - 1, count).astype(int)]
        for x, count in zip(sets, counts, strict=False)
    ]


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence warnings, since a function that is tried by a wrong convention may divide by zero."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def _is_pointwise(convention: Convention, call: Call, probes: PointSets) -> bool:
    """Whether small groups of the points get the values that they have among all."""
    whole = convention(call, probes)
    in_groups = []
    for firsts in product(*(range(0, x.shape[1], _GROUP_SIZE) for x in probes)):
        group = [slice(first, first + _GROUP_SIZE) for first in firsts]
        values = convention(call, [x[:, part] for x, part in zip(probes, group, strict=True)])
        in_groups.append((whole[(slice(None), *group)], values))
    return agree(*map(np.array, zip(*in_groups, strict=True)))


class PointFunction:
    """A user's function on one mesh, whose convention is found at the first call.

    Args:
        name: The function's name in messages.
        function: Called as ``function(t, x)``, or for a kernel as ``function(t, x, y)``.
        mesh: The mesh that the points lie in.
        end_time: The problem's end time, or zero if the function does not depend on time.
        is_vector: Whether it may give several components.
        is_misleading: Whether its parameters' names suggest f(x, y), f(t) or f(t, x).
        is_native: Whether it is known to follow the native convention, and needs no trial.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., object],
        mesh: Mesh,
        end_time: float = 0.0,
        is_vector: bool = False,
        is_misleading: bool = False,
        is_native: bool = False,
    ) -> None:
        self._name, self._function, self._mesh = name, function, mesh
        self._trial_times = [share * end_time for share in _TRIAL_TIMES if end_time]
        self._is_vector, self._is_misleading = is_vector, is_misleading
        self._convention: Convention | None = _NATIVE_OR_CONSTANT if is_native else None

    @property
    def takes_one_at_a_time(self) -> bool:
        """Whether the function has turned out to need a call for each point, or each pair."""
        return isinstance(self._convention, OneByOne)

    def __call__(self, t: float, *sets: np.ndarray) -> np.ndarray:
        """The finite values: (components, n) at one set of points, (components, n, m) at two."""
        if not all(x.size for x in sets):
            return np.empty((1, *(x.shape[1] for x in sets)))
        if not np.isfinite(values := self._values(t, sets)).all():
            places = np.argwhere(~np.isfinite(values))[0, 1:]
            points = (x[: self._mesh.dim, k] for x, k in zip(sets, places, strict=True))
            where = " and ".join(f"({', '.join(f'{c:.4g}' for c in point)})" for point in points)
            when = f" and t = {t:g}" if self._trial_times else ""
            remedy = ", and fill or drop the gaps of a log" if self._trial_times else ""
            raise InputError(
                f"{self._name} gave NaN or infinity at x = {where}{when}. Make it finite wherever "
                f"it is evaluated{remedy}."
            )
        return values

    def _values(self, t: float, sets: PointSets) -> np.ndarray:
        """The values by the known convention, or else by the one that a new trial finds."""
        call = self._at(t)
        if self._convention is not None:
            with suppress(Mismatch):  # at this time it may take another branch
                return self._convention(call, sets)
        probes = _probes(sets, _PROBES)
        usual = self._convention or _NATIVE
        with _quietly():
            try:
                self._convention = self._choose(call, probes)
            except InputError:
                check_time(self._name, lambda t: usual(self._at(t), probes), t, self._trial_times)
                raise
            if self._mesh._frame.is_turned:
                self._check_axes(self._convention, call, _probes(sets, _MANY_PROBES))
        try:
            return self._convention(call, sets)
        except Mismatch as error:
            raise InputError(f"{self._name} {error}") from error.__cause__

    def on_diagonal(self, x: np.ndarray) -> np.ndarray | None:
        """A kernel's q(x_i, x_i), of shape (n,), from two arguments of the shape (3, n, 1).

        Returns None if the kernel does not work entry by entry on such arguments.
        """
        few = evenly_spaced(x, _GROUP_SIZE)
        expected = np.diag(self(0.0, few, few)[0])
        if self._convention == _NATIVE and len(expected) == _GROUP_SIZE:
            with suppress(Exception), _quietly():

                def paired(x: np.ndarray) -> np.ndarray:
                    values = self._function(0.0, x[:, :, None].copy(), x[:, :, None].copy())
                    return real_array(self._name, values, (x.shape[1], 1))[:, 0]

                if agree(expected, paired(few)) and agree(expected[::-1], paired(few[:, ::-1])):
                    return np.concatenate([paired(part) for part in np.array_split(x, 16, axis=1)])
        return None

    def with_strict_isclose(self, t: float, x: np.ndarray, share: float) -> np.ndarray:
        """The values, with np.isclose's default tolerances cut to ``share`` of the domain.

        A function that cannot be traced gives its usual values.
        """
        values = self(t, x)
        points = self._mesh.points
        extent = np.ptp(points, axis=0).max()
        strict = tracing.with_strict_isclose(self._at(t).function, share, extent)
        # The points inside show the scale of what is compared.
        x = np.hstack([x, self._anchors(), *_probes([in_space(points)], _PROBES)])
        with suppress(Exception), _quietly():
            convention = self._convention or _NATIVE
            return convention(replace(self._at(t), function=strict), [x])[:, : values.shape[1]]
        return values

    def _at(self, t: float) -> Call:
        return Call(self._name, partial(self._function, t), self._is_vector)

    def _anchors(self) -> np.ndarray:
        """The vertices with the lowest and the highest value of each coordinate: (3, 2 d)."""
        points = self._mesh.points
        return in_space(points[np.append(points.argmin(axis=0), points.argmax(axis=0))])

    def _refusal(self, cause: str, sets: PointSets) -> InputError:
        advice = _ADVICE[len(sets)]
        if self._is_misleading:
            advice = (
                "Its first argument is all coordinates, and the second is the time: write it as "
                "in lambda x, t: x[0] * x[1] * t, or for the time alone lambda x, t: f(t)."
            )
        elif self._trial_times:
            advice += " The time comes as a float."
        return InputError(f"{self._name} {cause}. {advice}")

    def _find_mixing(
        self, convention: Convention, call: Call, probes: PointSets
    ) -> tuple[bool, set[str]]:
        """Whether the points affect each other at some time, and the reductions that may do it."""
        is_mixed = not _is_pointwise(convention, call, probes)
        reductions: set[str] = set()
        for other in [call, *map(self._at, self._trial_times)]:
            # The function need not be defined between the steps, or take traced points.
            with suppress(Exception):
                if not is_mixed and other is not call:
                    is_mixed = not _is_pointwise(convention, other, probes)
                noting = tracing.noting_reductions(other.function, len(probes) + 1, reductions)
                convention(replace(other, function=noting), probes)
        return is_mixed, reductions

    def _choose_for_columns(self, width: int, call: Call, probes: PointSets) -> Convention:
        """The convention for a function that accepts points as columns of ``width`` coordinates.

        A function that reduces over all it gets was written for one point. One that only needs the
        domain's extent gets anchors. Any other that mixes the points is refused.
        """
        batch, singly = Columns(width), OneByOne(width, ndim=len(probes) + 1)
        try:
            is_mixed, reductions = self._find_mixing(batch, call, probes)
        except Collapsed:
            return singly
        if "sum" in reductions or (is_mixed and reductions):
            return singly
        if not is_mixed:
            return batch
        anchored = Anchored(self._anchors())
        if width == 3 and _is_pointwise(anchored, call, probes):
            return anchored
        raise self._refusal(
            "gives a point a value that depends on the other points of the call, or on chance. "
            "Compute what it needs of the whole domain beforehand, and give what is random as a "
            "covariance",
            probes,
        )

    def _choose(self, call: Call, probes: PointSets) -> Convention:
        """The native convention if it fits, and otherwise the fastest other one that does."""
        failure = None
        try:
            full_width = self._choose_for_columns(3, call, probes)
            if not isinstance(full_width, OneByOne):
                self._check_names(call, probes)
                return full_width
        except Mismatch as error:
            full_width, failure = OneByOne(3, ndim=1), error
        if self._is_misleading:
            cause = str(failure or "gave one value for all points")
            raise self._refusal(cause, probes) from failure

        found, complaints = self._try_others(full_width, call, probes)
        if found:
            return self._unambiguous(found, probes)
        if not failure and _is_pointwise(_NATIVE_OR_CONSTANT, call, probes):
            return _NATIVE_OR_CONSTANT
        first, *others = dict.fromkeys([str(failure), *complaints] if failure else complaints)
        details = "".join(f". Given {complaints[text]}, it {text}" for text in others)
        raise self._refusal(first + details, probes) from (failure and failure.__cause__)

    def _try_others(
        self, one_point: Convention, call: Call, probes: PointSets
    ) -> tuple[dict[Convention, np.ndarray], dict[str, Convention]]:
        """Try rows, columns of d coordinates, and ``one_point``, which passes three.

        Returns the values by each convention that fits, the fastest first, and the errors that
        are worth telling the user, each with the convention that caused it.
        """
        dim = self._mesh.dim
        narrow: Convention = OneByOne(dim, ndim=1)
        with suppress(InputError):
            narrow = self._choose_for_columns(dim, call, probes)
        pairings = (False, True) if len(probes) == 2 else (False,)
        families: list[Sequence[Convention]] = [
            [Rows(width, paired) for width in (dim, 3) for paired in pairings],
            [narrow, OneByOne(1, ndim=0)] if dim == 1 else [narrow],
            [one_point],
        ]
        found: dict[Convention, np.ndarray] = {}
        complaints: dict[str, Convention] = {}
        for family in sorted(families, key=lambda family: isinstance(family[0], OneByOne)):
            for convention in family:  # only the first that fits stands for its family
                try:
                    if isinstance(convention, OneByOne) or _is_pointwise(convention, call, probes):
                        found[convention] = convention(call, probes)[:dim]
                        break
                except InputError as error:
                    if convention in (Rows(dim), one_point):
                        complaints.setdefault(str(error), convention)
        return found, complaints

    def _unambiguous(self, found: dict[Convention, np.ndarray], probes: PointSets) -> Convention:
        """The first of the conventions that fit, provided that they all give the same values."""
        chosen, *rest = found
        for other in rest:
            if found[other].shape != found[chosen].shape or not agree(found[chosen], found[other]):
                raise self._refusal(
                    f"is ambiguous: it gives other values for {chosen} than for {other}. Say "
                    f"which coordinates count, as with x[:{self._mesh.dim}]",
                    probes,
                )
        return chosen

    def _check_names(self, call: Call, probes: PointSets) -> None:
        """Refuse an f(x, y) or f(t, x) that works by chance, using only its second argument."""
        if self._is_misleading and self._trial_times:
            values = [_NATIVE(other, probes) for other in (call, *map(self._at, self._trial_times))]
            if not np.ptp(values, axis=2).any() and np.ptp(values, axis=0).any():
                raise self._refusal("has parameters whose names make it ambiguous", probes)

    def _check_axes(self, convention: Convention, call: Call, probes: PointSets) -> None:
        """Refuse a function that reads a coordinate which the mesh has dropped.

        The values must stay the same either with the last kept coordinate copied into the unused
        rows, or in the coordinates that the mesh was given in.
        """
        dim, frame = self._mesh.dim, self._mesh._frame
        filled = [np.vstack([x[:dim], *[x[dim - 1]] * (3 - dim)]) for x in probes]
        values = convention(call, probes)
        try:
            others = [convention(call, sets) for sets in (filled, [*map(frame.as_given, probes)])]
        except InputError:
            return
        if not any(agree(values, other) for other in others):
            raise InputError(
                f"{self._name} uses a coordinate that this {dim}D mesh does not have. The mesh has "
                f"dropped its constant ones, so {frame}: write it in terms of x[:{dim}]."
            )
