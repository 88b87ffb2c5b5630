"""The dynamics of a level without steps whose inputs have a memory, or whose start has settled.

The modes u of an input with a memory are Ornstein–Uhlenbeck processes, and drive the coordinates:

    z′ = G(t) z + F(t) u,        u′ = −κ u + √(2κ) ẇ,        G = −Λ + B.

The pair (z, u) is a Markov process. Inputs are independent, so each is treated by itself, and their
covariances are added to that under white noise. Here z includes the mass N u of any Dirichlet
values, so that F = Σ θ_k L_k − G N in the terms of ``Drive``.

If B is zero and F constant, z_i answers an impulse of u with v_i(s) F_i at the age s, where
v_i(s) = (e^{−κs} − e^{−λ_i s}) / (λ_i − κ). A covariance is then F Cov(u) Fᵀ times integrals of
v_i v_j, entry by entry. Otherwise (z, u) is one larger system under white noise.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...linalg import series
from ...linalg.exponential import decay
from ...linalg.piecewise import Piecewise
from ...model.covariance import Drive, Source, Timing
from ..scheme import InputModes, Modal
from .dynamics import ContinuousDynamics, decay_integral

_LEAST_UNIT = 1e-8  # of the largest: a mode with less effect is not scaled down further


class _Input(NamedTuple):
    """An input in a level's coordinates: ``Drive``'s θ, L_k, N and S, with a column for each u.

    Each mode is scaled to about the size of the z that it causes, and then has the deviation
    ``units``. So (z, u) has one unit, in which errors are measured and small directions dropped.
    """

    rate: float
    weights: Piecewise
    loads: np.ndarray
    mass: np.ndarray | None
    start: np.ndarray | None
    units: np.ndarray


@dataclass(frozen=True, eq=False)
class _Driven:
    """One input together with the dynamics that it drives. Its covariances are those of (z, u).

    They take the covariance C between the modes of two levels, which is a vector if it is diagonal.
    Without ``has_modes``, they may be those of z alone.
    """

    plain: ContinuousDynamics
    input: _Input
    has_modes: bool

    @property
    def is_diagonal(self) -> bool:
        """Whether there is no drift, and the forcing is constant."""
        return self.input.weights.is_constant and not len(self.plain.drifts)

    def _forcing(self, theta: np.ndarray) -> np.ndarray:
        """F for some weights θ, if the drift does not change."""
        F, N, plain = np.tensordot(theta, self.input.loads, 1), self.input.mass, self.plain
        G = plain.generator if len(plain.drifts) else -plain.rates
        return F if N is None else F - series.times(G, N)

    def _with_modes(self, rows: np.ndarray) -> np.ndarray:
        """A map from u to z, as one to (z, u) if that is wanted."""
        return np.vstack([rows, np.eye(rows.shape[1])]) if self.has_modes else rows

    @cached_property
    def forcing(self) -> np.ndarray:
        """The constant F of the diagonal case, with the identity below it."""
        return self._with_modes(self._forcing(self.input.weights.at_start()))

    def responses(self, ages: np.ndarray) -> np.ndarray:
        """v_i at some ages, with a row for each coordinate, and then e^{−κs} for each mode."""
        rates, kappa = self.plain.rates[:, None], self.input.rate
        v = decay(np.minimum(rates, kappa), ages) * decay_integral(np.abs(rates - kappa), ages)
        of_modes = np.tile(
            decay(np.array(kappa), ages), (len(self.input.units) * self.has_modes, 1)
        )
        return np.vstack([v, of_modes])

    def from_start(self, time: float) -> np.ndarray:
        """The map from u(0) to the state at a time, in the diagonal case."""
        found = self.responses(np.array([time])) * self.forcing
        if (S := self.input.start) is not None:
            found[: len(S)] += decay(self.plain.rates, time)[:, None] * S
        return found

    def new_within(self, other: Self, C: np.ndarray, length: float) -> np.ndarray:
        """The covariance that arises over some time, in the diagonal case."""
        rates = np.r_[self.plain.rates, other.plain.rates, self.input.rate]
        _, w, ages = self.plain.quadrature(np.array([0.0, length]), rates)
        integrals = 2 * self.input.rate * (self.responses(ages) * w) @ other.responses(ages).T
        return self.forcing @ series.times(C, other.forcing.T) * integrals

    def _steady_response(self) -> tuple[np.ndarray, np.ndarray]:
        """F, and Y = (κ − G)⁻¹ F, for which Cov(z, u) = Y Cov(u) once it has settled."""
        F, plain, kappa = self._forcing(self.input.weights.at_start()), self.plain, self.input.rate
        if not len(plain.drifts):
            return F, F / (kappa + plain.rates[:, None])
        return F, np.linalg.solve(kappa * np.eye(len(F)) - plain.generator, F)

    def settled(self, other: Self, C: np.ndarray) -> np.ndarray:
        """The stationary covariance under the data at the start."""
        left = replace(self, plain=self.plain.frozen(g2=1.0))
        right = left if other is self else replace(other, plain=other.plain.frozen(g2=1.0))
        (F, Y), (F2, Y2) = left._steady_response(), right._steady_response()
        CY2 = series.times(C, Y2.T)
        noise = F @ CY2
        noise = noise + (noise.T if other is self else Y @ series.times(C, F2.T))
        sigma = left.plain.cross_covariance(right.plain, {Timing.WHITE: noise}, 0.0)
        C = np.diag(C) if self.has_modes and C.ndim == 1 else C
        return np.block([[sigma, Y @ C], [CY2, C]]) if self.has_modes else sigma

    def at_start(self, other: Self, C: np.ndarray) -> np.ndarray:
        """The covariance at time zero, unless the start has settled."""
        left, right = (
            x._with_modes(0 * x.input.loads[0] if x.input.start is None else x.input.start)
            for x in (self, other)
        )
        return left @ series.times(C, right.T)

    @cached_property
    def joint(self) -> ContinuousDynamics:
        """The dynamics of (z, u), in which F is a part of the drift."""
        plain, (kappa, theta, loads, N, _, units) = self.plain, self.input
        size, one = len(plain.rates), Piecewise.constant([1.0], theta.end)
        couplings = [*loads] + ([] if N is None else [plain.rates[:, None] * N])
        drifts = np.zeros((len(plain.drifts) + len(couplings), *2 * [size + len(units)]))
        for drift, B in zip(drifts, plain.drifts, strict=False):
            drift[:size, :size], drift[:size, size:] = B, 0.0 if N is None else -B @ N
        drifts[len(plain.drifts) :, :size, size:] = couplings
        parts = [plain.weights.drift] * bool(len(plain.drifts)) + [theta] + [one] * (N is not None)
        weights = replace(plain.weights, drift=Piecewise.side_by_side(parts), g2=one)
        rates = np.append(plain.rates, np.full(len(units), kappa))
        return replace(plain, rates=rates, drifts=drifts, weights=weights)

    def innovations(self, other: Self, C: np.ndarray) -> np.ndarray:
        """The covariance of the white noise that drives the ``joint`` dynamics."""
        noise = 2 * self.input.rate * (np.diag(C) if C.ndim == 1 else C)
        return np.pad(noise, ((len(self.plain.rates), 0), (len(other.plain.rates), 0)))

    def transition(self, start: float, stop: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """The map from u(start) to the state at ``stop``, and the covariance that is new then.

        Unless the dynamics ``is_diagonal``, the map has columns for z(start) before those.
        """
        C = self.input.units**2
        if self.is_diagonal:
            carry = self.responses(np.array([stop - start])) * self.forcing
            return carry, self.new_within(self, C, stop - start)
        noise = {Timing.WHITE: self.innovations(self, C)}
        return self.joint.transition(start, stop, noise, tol)

    def at_end(
        self, other: Self, C: np.ndarray, tol: float, is_settled: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The covariance at the end time, and the error of any time steps."""
        T, is_steady = self.plain.end_time, self.plain.weights.drift.is_constant
        if math.inf == T or (is_settled and is_steady and self.input.weights.is_constant):
            return self.settled(other, C), None
        if self.is_diagonal and other.is_diagonal:
            from_start = self.from_start(T) @ series.times(C, other.from_start(T).T)
            return from_start + self.new_within(other, C, T), None
        left = replace(self, has_modes=True)
        right = left if other is self else replace(other, has_modes=True)
        start = left.settled(right, C) if is_settled else left.at_start(right, C)
        Q = {Timing.WHITE: left.innovations(right, C), Timing.START: start}
        return left.joint.cross_covariance_and_error(right.joint, Q, tol)


@dataclass(frozen=True, eq=False)
class DrivenDynamics(ContinuousDynamics):
    """The dynamics under all kinds of inputs.

    Attributes:
        drives: What the channels of each source with a memory do.
        lead: If the start has settled, about the time that it remembers, and else zero.
        inputs: Those sources in the coordinates, once ``driven_by`` has been given their loads.
        shown: The sources whose modes follow z in the coordinates of a covariance.
    """

    drives: Mapping[Source, Drive] = field(default_factory=dict)
    lead: float = 0.0
    inputs: Mapping[Source, _Input] = field(default_factory=dict)
    shown: tuple[Source, ...] = ()

    @cached_property
    def _plain(self) -> ContinuousDynamics:
        """The dynamics under the white noise and the initial value alone."""
        return ContinuousDynamics(*(getattr(self, x.name) for x in fields(ContinuousDynamics)))

    def driven_by(self, loads: Mapping[Source, np.ndarray]) -> Self:
        inputs, slowest = {}, 1 / (self.span + self.lead)
        rates = np.abs(self.rates)[:, None] + slowest
        for source, f in loads.items():
            drive = self.drives[source]
            L, N, S = drive.split(f.T)
            sizes = np.tensordot(drive.weights.sizes, np.abs(L), 1) / np.sqrt(rates)
            sizes = sizes / np.sqrt(rates + source.rate) + sum(
                np.abs(x) for x in (N, S) if x is not None
            )
            largest = sizes.max(initial=0.0) or 1.0  # the squares may overflow in extreme units
            units = largest * np.linalg.norm(sizes / largest, axis=0).clip(min=_LEAST_UNIT)
            N, S = (None if each is None else each / units for each in (N, S))
            inputs[source] = _Input(source.rate, drive.weights, L / units, N, S, units)
        return replace(self, inputs=inputs)

    def showing(self, sources: tuple[Source, ...]) -> Self:
        return replace(self, shown=sources)

    def input_modes(self) -> dict[Source, InputModes]:
        return {source: InputModes(x.units, x.mass) for source, x in self.inputs.items()}

    @property
    def _has_steady_inputs(self) -> bool:
        return all(drive.weights.is_constant for drive in self.drives.values())

    @property
    def needs_time_steps(self) -> bool:  # type: ignore[override]
        return self._plain.needs_time_steps or not self._has_steady_inputs

    @property
    def is_invariant(self) -> bool:
        return self._plain.is_invariant and self._has_steady_inputs

    @property
    def _size(self) -> int:
        """The number of coordinates of a covariance."""
        return len(self.rates) + sum(len(self.inputs[source].units) for source in self.shown)

    def _places(self, source: Source) -> np.ndarray:
        """The coordinates of a covariance that hold z and, if they are shown, a source's modes."""
        size, before = len(self.rates), self.shown[: (*self.shown, source).index(source)]
        first = size + sum(len(self.inputs[each].units) for each in before)
        count = len(self.inputs[source].units) * (source in self.shown)
        return np.r_[:size, first : first + count]

    def _pairs(
        self, fine: Self, Q: Mapping[Timing, np.ndarray]
    ) -> Iterator[tuple[tuple[np.ndarray, ...], _Driven, _Driven, np.ndarray]]:
        """For each input, its places in a covariance, its system on both levels, and their C."""
        row = column = 0
        for source, own in self.inputs.items():
            left = right = _Driven(self._plain, own, source in self.shown)
            C = own.units**2
            if fine is not self:
                right = _Driven(fine._plain, theirs := fine.inputs[source], source in fine.shown)
                rows, columns = row + len(own.units), column + len(theirs.units)
                C = own.units[:, None] * Q[Timing.MEMORY][row:rows, column:columns] * theirs.units
                row, column = rows, columns
            yield np.ix_(self._places(source), fine._places(source)), left, right, C

    def _of_plain(self, fine: Self, Q: Mapping[Timing, np.ndarray]) -> dict[Timing, np.ndarray]:
        """Q for the plain dynamics. A settled start is one more initial value to that."""
        Q = {timing: q for timing, q in Q.items() if timing is not Timing.MEMORY}
        if self.lead and Timing.WHITE in Q:
            left = self._plain.frozen()
            Q[Timing.START] = left.cross_covariance(
                left if fine is self else fine._plain.frozen(), Q, 0
            )
        return Q

    def _padded(self, fine: Self, sigma: np.ndarray) -> np.ndarray:
        """A covariance of z as one of all coordinates."""
        return np.pad(sigma, ((0, self._size - len(sigma)), (0, fine._size - sigma.shape[1])))

    def cross_covariance_and_error(
        self, fine: Self, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        plain, error = self._of_plain(fine, Q), None
        if self.lead and self._plain.is_invariant and plain:
            sigma = plain[Timing.START]  # it stays as it has settled
        else:
            sigma, error = self._plain.cross_covariance_and_error(fine._plain, plain, tol)
        sigma, errors = (
            self._padded(fine, sigma),
            [] if error is None else [self._padded(fine, error)],
        )
        for (rows, columns), left, right, C in self._pairs(fine, Q):
            part, error = left.at_end(right, C, tol, is_settled=bool(self.lead))
            sigma[rows, columns] += part[: rows.size, : columns.size]
            if error is not None:
                errors.append(np.zeros(sigma.shape))
                errors[-1][rows, columns] = error[: rows.size, : columns.size]
        return sigma, np.sum(errors, axis=0) if errors else None

    def first_covariance(self, time: float, Q: dict[Timing, np.ndarray], tol: float) -> np.ndarray:
        if time > 0:
            return replace(self, end_time=time).covariance(Q, tol)[0]
        sigma = self._padded(self, self._plain.first_covariance(0.0, self._of_plain(self, Q), tol))
        for places, driven, _, C in self._pairs(self, Q):
            sigma[places] += driven.settled(driven, C) if self.lead else driven.at_start(driven, C)
        return sigma

    def transition(
        self, start: float, stop: float, Q: dict[Timing, np.ndarray], tol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.inputs and len(self.drifts) and Timing.WHITE not in Q:
            carry, sigma = np.zeros((2, 0, 0))  # each input's own system has all of the carry
        else:
            carry, sigma = self._plain.transition(start, stop, Q, tol)
        if self.inputs:
            carry = self._padded(self, carry if carry.ndim == 2 else np.diag(carry))
            sigma = self._padded(self, sigma)
        for (rows, columns), driven, _, _ in self._pairs(self, Q):
            moved, new = driven.transition(start, stop, tol)
            carry[rows, columns[:, columns.size - moved.shape[1] :]] = moved
            sigma[rows, columns] += new
        return carry, sigma

    def modal(self, Q: dict[Timing, np.ndarray]) -> Modal | None:
        """With w = z − Y u and Y = F / (λ − κ), the modes u enter w only through their noise."""
        if not self._has_steady_inputs or (plain := self._plain.modal(Q)) is None:
            return None
        size, eye = len(self.rates), np.eye(self._size)
        rates, Y, noise = np.append(plain.rates, np.empty(self._size - size)), 0 * eye, 0 * eye[0]
        for source, own in self.inputs.items():
            if (gaps := plain.rates - own.rate).all() and source in self.shown:
                modes, F = self._places(source)[size:], _Driven(self._plain, own, False).forcing
                rates[modes], noise[modes] = own.rate, 2 * own.rate * own.units**2
                Y[:size, modes] = F / gaps[:, None]
            else:
                return None
        sums = np.add.outer(rates, rates)  # they are zero only between modes that get no noise
        of_modes = (eye - Y) * noise @ (eye - Y).T / np.where(sums > 0, sums, 1.0)
        return Modal(rates, self._padded(self, plain.settled) + of_modes, eye + Y, eye - Y)

    def rough_covariance(self, Q: dict[Timing, np.ndarray]) -> np.ndarray:
        if not self.needs_time_steps:
            return self.cross_covariance(self, Q, 0.0)
        plain = replace(self._plain, drifts=self.drifts[:0])
        sigma = plain.cross_covariance(plain, Q, 0.0)
        if self.lead and Timing.WHITE in Q:
            early = replace(plain.frozen(), end_time=self.lead)
            start = {Timing.START: early.cross_covariance(early, Q, 0.0)}
            sigma += plain.cross_covariance(plain, start, 0.0)
        plain = replace(plain, end_time=self.end_time + self.lead)
        for each in self.inputs.values():
            for theta in np.diag(each.weights.sizes):  # the channels may cancel at any one time
                driven = _Driven(
                    plain, each._replace(weights=Piecewise.constant(theta, 1.0)), False
                )
                sigma += driven.at_end(driven, each.units**2, 0.0, is_settled=False)[0]
        return sigma

    def rounding_error(self, Q: dict[Timing, np.ndarray], sigma: np.ndarray) -> float:
        error = self._plain.rounding_error(Q, sigma)
        for each in self.inputs.values():  # as white noise of the same effect on slow modes
            F = np.tensordot(each.weights.sizes, each.loads, 1) * each.units
            noise = np.diag((F**2).sum(axis=1) * 2 / (each.rate + 2 / self.span))
            weights = replace(self.weights, g2=Piecewise.constant([1.0], self.span))
            error += replace(self._plain, weights=weights).rounding_error(
                {Timing.WHITE: noise}, sigma
            )
        return error
