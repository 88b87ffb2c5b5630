"""A user's function of points, called in the form that it was written for.

The form is found by trying them on a few of the points. A form fits if the function takes it, and
gives each point a value that does not depend on the other points of the call.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.mesh import Mesh
from ...geometry.simplices import in_space, some_of
from . import tracing
from .readings import Anchored, Call, Collapsed, Columns, OneByOne, Reading, Rows, Sets
from .values import Mismatch, agree, check_time, real_array

# Groups of five, so that no number of points can be taken for a number of coordinates.
_GROUP, _PROBES, _MANY_PROBES = 5, (35, 10), (1000, 10)
_TIMES = 0.13, 0.37, 0.61, 0.83, 0.99  # shares of the end time, for a function that branches on it
_OURS = Columns(3)
_ADVICE = {
    1: "Points come as x of shape (3, n): write it in terms of x[0], x[1] and x[2], with np.where "
    "for a choice and axis=0 in sums and norms.",
    2: "Points come in the shapes (3, n, 1) and (3, 1, m): write it as in "
    "lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0)).",
}


def _spread(sets: Sets, counts: Sequence[int]) -> list[np.ndarray]:
    return [
        x[:, np.linspace(0, x.shape[1] - 1, count).astype(int)]
        for x, count in zip(sets, counts, strict=False)
    ]


@contextmanager
def _quietly() -> Iterator[None]:
    """A function that is tried in a wrong form may well divide by zero."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def _is_pointwise(reading: Reading, call: Call, probes: Sets) -> bool:
    """Whether small groups of the points get the values that they have among all."""
    whole, in_groups = reading(call, probes), []
    for firsts in product(*(range(0, x.shape[1], _GROUP) for x in probes)):
        group = [slice(first, first + _GROUP) for first in firsts]
        values = reading(call, [x[:, part] for x, part in zip(probes, group, strict=True)])
        in_groups.append((whole[(slice(None), *group)], values))
    return agree(*map(np.array, zip(*in_groups, strict=True)))


class PointFunction:
    """``function(t, *points)`` on one mesh. ``end_time`` is zero if it does not depend on time.

    ``is_misleading`` is that of its signature. With ``is_ours`` it is known to take our form.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        mesh: Mesh,
        end_time: float = 0.0,
        is_vector: bool = False,
        is_misleading: bool = False,
        is_ours: bool = False,
    ) -> None:
        self._name, self._function, self._mesh = name, function, mesh
        self._times = [share * end_time for share in _TIMES if end_time]
        self._is_vector, self._is_misleading = is_vector, is_misleading
        self._reading: Reading | None = Columns(3, may_collapse=True) if is_ours else None

    @property
    def takes_one_at_a_time(self) -> bool:
        """Whether it has turned out to need a call for each point, or each pair."""
        return isinstance(self._reading, OneByOne)

    def __call__(self, t: float, *sets: np.ndarray) -> np.ndarray:
        """The finite values, of shape (components, n) or (components, n, m)."""
        if not all(x.size for x in sets):
            return np.empty((1, *(x.shape[1] for x in sets)))
        if not np.isfinite(values := self._values(t, sets)).all():
            places = np.argwhere(~np.isfinite(values))[0, 1:]
            points = (x[: self._mesh.dim, k] for x, k in zip(sets, places, strict=True))
            where = " and ".join(f"({', '.join(f'{c:.4g}' for c in point)})" for point in points)
            when = f" and t = {t:g}" if self._times else ""
            remedy = ", and fill or drop the gaps of a log" if self._times else ""
            raise InputError(
                f"{self._name} gave NaN or infinity at x = {where}{when}. Make it finite wherever "
                f"it is evaluated{remedy}."
            )
        return values

    def _values(self, t: float, sets: Sets) -> np.ndarray:
        call = self._at(t)
        if self._reading is not None:
            with suppress(Mismatch):  # at this time it may take another branch
                return self._reading(call, sets)
        probes, usual = _spread(sets, _PROBES), self._reading or _OURS
        with _quietly():
            try:
                self._reading = self._choose(call, probes)
            except InputError:
                check_time(self._name, lambda t: usual(self._at(t), probes), t, self._times)
                raise
            if self._mesh._frame.is_turned:
                self._check_axes(self._reading, call, _spread(sets, _MANY_PROBES))
        try:
            return self._reading(call, sets)
        except Mismatch as error:
            raise InputError(f"{self._name} {error}") from error.__cause__

    def on_diagonal(self, x: np.ndarray) -> np.ndarray | None:
        """A kernel's q(x_i, x_i), if it gives that for two arguments of the shape (3, n, 1)."""
        few = some_of(x, _GROUP)
        expected = np.diag(self(0.0, few, few)[0])
        if self._reading == _OURS and len(expected) == _GROUP:
            with suppress(Exception), _quietly():

                def paired(x: np.ndarray) -> np.ndarray:
                    values = self._function(0.0, x[:, :, None].copy(), x[:, :, None].copy())
                    return real_array(self._name, values, (x.shape[1], 1))[:, 0]

                if agree(expected, paired(few)) and agree(expected[::-1], paired(few[:, ::-1])):
                    return np.concatenate([paired(part) for part in np.array_split(x, 16, axis=1)])
        return None

    def strictly(self, t: float, x: np.ndarray, share: float) -> np.ndarray:
        """The values if np.isclose allowed no more than a share of the domain by default."""
        values, points = self(t, x), self._mesh.points
        extent = np.ptp(points, axis=0).max()
        strict = tracing.with_strict_isclose(self._at(t).function, share, extent)
        # The points inside show the scale of what is compared.
        x = np.hstack([x, self._anchors(), *_spread([in_space(points)], _PROBES)])
        with suppress(Exception), _quietly():
            reading = self._reading or _OURS
            return reading(replace(self._at(t), function=strict), [x])[:, : values.shape[1]]
        return values

    def _at(self, t: float) -> Call:
        return Call(self._name, partial(self._function, t), self._is_vector)

    def _anchors(self) -> np.ndarray:
        points = self._mesh.points
        return in_space(points[np.append(points.argmin(axis=0), points.argmax(axis=0))])

    def _refuse(self, cause: str, sets: Sets) -> InputError:
        advice = _ADVICE[len(sets)]
        if self._is_misleading:
            advice = (
                "Its first argument is all coordinates, and the second is the time: write it as "
                "in lambda x, t: x[0] * x[1] * t, or for the time alone lambda x, t: f(t)."
            )
        elif self._times:
            advice += " The time comes as a float."
        return InputError(f"{self._name} {cause}. {advice}")

    def _mixing(self, reading: Reading, call: Call, probes: Sets) -> tuple[bool, set[str]]:
        """Whether the points affect each other at some time, and the reductions that may do it."""
        is_mixed, seen = not _is_pointwise(reading, call, probes), set[str]()
        for other in [call, *map(self._at, self._times)]:
            with suppress(
                Exception
            ):  # it need not be defined between the steps, or take traced points
                is_mixed = is_mixed or (
                    other is not call and not _is_pointwise(reading, other, probes)
                )
                noting = tracing.noting_reductions(other.function, len(probes) + 1, seen)
                reading(replace(other, function=noting), probes)
        return is_mixed, seen

    def _in_columns(self, width: int, call: Call, probes: Sets) -> Reading:
        """The reading of a function that takes all points as columns, whatever it makes of them."""
        batch, singly = Columns(width), OneByOne(width, len(probes) + 1)
        try:
            is_mixed, reductions = self._mixing(batch, call, probes)
        except Collapsed:
            return singly
        if "sum" in reductions or (is_mixed and reductions):
            return singly
        if not is_mixed:
            return batch
        anchored = Anchored(self._anchors())
        if width == 3 and _is_pointwise(anchored, call, probes):
            return anchored
        raise self._refuse(
            "gives a point a value that depends on the other points of the call, or on chance. "
            "Compute what it needs of the whole domain beforehand, and give what is random as a "
            "covariance",
            probes,
        )

    def _choose(self, call: Call, probes: Sets) -> Reading:
        dim, failure = self._mesh.dim, None
        try:
            ours = self._in_columns(3, call, probes)
            if not isinstance(ours, OneByOne):
                self._check_names(call, probes)
                return ours
        except Mismatch as error:
            ours, failure = OneByOne(3, 1), error
        if self._is_misleading:
            raise self._refuse(str(failure or "gave one value for all points"), probes) from failure

        narrow: Reading = OneByOne(dim, 1)
        with suppress(InputError):
            narrow = self._in_columns(dim, call, probes)
        rows = [Rows(w, paired) for w in (dim, 3) for paired in (False, True)[: len(probes)]]
        found: dict[Reading, np.ndarray] = {}
        complaints: dict[str, Reading] = {str(failure): _OURS} if failure else {}
        # The fastest come first. Of the forms in one list, only the first that fits is a rival.
        rivals: list[Sequence[Reading]] = [rows, [narrow, *[OneByOne(1, 0)] * (dim == 1)], [ours]]
        for forms in sorted(rivals, key=lambda forms: isinstance(forms[0], OneByOne)):
            for reading in forms:
                try:
                    if isinstance(reading, OneByOne) or _is_pointwise(reading, call, probes):
                        found[reading] = reading(call, probes)[:dim]
                        break
                except InputError as error:
                    if reading == Rows(dim) or reading == ours:
                        complaints.setdefault(str(error), reading)
        if not found and not failure and _is_pointwise(Columns(3, True), call, probes):
            return Columns(3, True)
        if not found:
            first, *others = complaints
            tried = "".join(f". Given {complaints[text]}, it {text}" for text in others)
            raise self._refuse(first + tried, probes) from (failure and failure.__cause__)
        chosen, *rest = found
        for other in rest:
            if found[other].shape != found[chosen].shape or not agree(found[chosen], found[other]):
                raise self._refuse(
                    f"is ambiguous: it gives other values for {chosen} than for {other}. Say "
                    f"which coordinates count, as with x[:{dim}]",
                    probes,
                )
        return chosen

    def _check_names(self, call: Call, probes: Sets) -> None:
        """Refuse an f(x, y) or f(t, x) that works by chance, using only its second argument."""
        if self._is_misleading and self._times:
            values = [_OURS(other, probes) for other in (call, *map(self._at, self._times))]
            if not np.ptp(values, axis=2).any() and np.ptp(values, axis=0).any():
                raise self._refuse("has parameters whose names make it ambiguous", probes)

    def _check_axes(self, reading: Reading, call: Call, probes: Sets) -> None:
        """Refuse a function that looks for a coordinate where the mesh has dropped one."""
        dim, frame = self._mesh.dim, self._mesh._frame
        filled = [np.vstack([x[:dim], *[x[dim - 1]] * (3 - dim)]) for x in probes]
        values = reading(call, probes)
        try:
            others = [reading(call, sets) for sets in (filled, [*map(frame.as_given, probes)])]
        except InputError:
            return
        if not any(agree(values, other) for other in others):
            raise InputError(
                f"{self._name} uses a coordinate that this {dim}D mesh does not have. The mesh has "
                f"dropped its constant ones, so {frame}: write it in terms of x[:{dim}]."
            )
