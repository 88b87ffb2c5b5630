"""The bias that corrections cannot show, because all levels so far miss the same thing.

``resolution`` changes the finest level by about as much as that level may be missing, and
sensitivity.py measures the effect on E φ. The result depends on the level, the seed, the rmse and
the last correction alone, so a resumed run finds the same.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..functionals.base import BaseFunctional, of_shares
from ..parallel.communicator import Communicator
from ..parallel.streams import Purpose, probe_stream, stream
from ..resolution.perturbations import Perturbation
from ..resolution.resolution import MeshError, Move, Resolution, blurred_readings
from ..sampling.sampler import Snapshot
from .sensitivity import MINOR, Sensitivity, measures, probability_change, scores
from .term import Term

# The first samples of a perturbation that differs from sample to sample, and of the many that
# measure a mesh's error, whose effects vary far less.
_FIRST_SAMPLES, _FEW_SAMPLES = 64, 16
# How many times more E φ may change than the data does, relatively: as exp(−λT) does at λT = 10.
_SENSITIVITY = 10.0
_LARGEST_UNIT = 1e150  # effects are divided by the rmse, which must not make them overflow


@dataclass(frozen=True, eq=False)
class HiddenBias:
    """Something that a level does not resolve.

    Attributes:
        cause: The words in which a warning names it.
        sizes: About how far it moves each E φ.
        stiffness: For time steps that are too long, the λ Δt / 2 of the modes that they miss.
        is_by_reference: Whether a solution on a finer mesh has shown it.
    """

    cause: str
    sizes: np.ndarray
    stiffness: float = 0.0
    is_by_reference: bool = False


def total(biases: Sequence[HiddenBias]) -> np.ndarray | float:
    """The joint size of some hidden biases.

    A reference sees a part of what the perturbations see, so the two kinds do not simply add up.
    """
    by_reference = sum(each.sizes for each in biases if each.is_by_reference)
    return np.hypot(by_reference, sum(each.sizes for each in biases if not each.is_by_reference))


class _AtOneTime:
    """Measures the perturbations of one of a level's snapshots."""

    def __init__(self, snapshot: Snapshot, sensitivity: Sensitivity) -> None:
        self.resolution = Resolution(snapshot.sampler, sensitivity.comm)
        plain = self.resolution.plain
        self._sensitivity = replace(
            sensitivity, lift=snapshot.lift, batch=plain.whole_batch, seconds=plain.seconds
        )

    def to_within(self, rmse: np.ndarray) -> "_AtOneTime":
        """A copy that measures to a fraction of another rmse."""
        vars(other := copy(self)).update(_sensitivity=replace(self._sensitivity, rmse=rmse))
        return other

    @cached_property
    def _scale(self) -> np.ndarray:
        """The largest |φ| on a few samples, for each functional, or infinity if all gave zero."""
        sensitivity = self._sensitivity
        normals = stream(sensitivity.seed, Purpose.PERTURBATIONS, sensitivity.term.index)
        values = sensitivity.values(self.resolution.plain.draw(normals, _FIRST_SAMPLES)[0])
        largest = np.abs(values).max(axis=1)
        for column in np.flatnonzero(sensitivity.is_event).tolist():
            # A relative change of the data moves a margin by that share of its inner functional.
            largest[column] = sensitivity.steepness(column, values[column])
        return np.where(largest > 0, largest, np.inf)

    def _effect(self, perturbation: Perturbation, key: int, first: int) -> np.ndarray:
        """The signed effect of a perturbation, which is infinite if it cannot be computed.

        The other data may blow up, or a functional may fail on fields that are no samples. Neither
        is a reason to stop the run.
        """
        sensitivity = self._sensitivity
        with suppress(Exception), sensitivity.comm.together(), np.errstate(all="ignore"):
            pairs = self.resolution.pairs(perturbation)
            return sensitivity.effect(
                pairs, key, first, perturbation.finer, perturbation.is_centred
            )
        return np.full(len(sensitivity.rmse), math.inf)

    def in_rmse(self, perturbation: Perturbation) -> np.ndarray:
        """The signed effect of a change of the samples, in units of each rmse."""
        return self._effect(perturbation, 0, _FEW_SAMPLES) / self._sensitivity.rmse

    def bias(self, perturbation: Perturbation, key: int) -> HiddenBias:
        """How far a perturbation moves each E φ. ``key`` selects the random numbers."""
        size, sensitivity = perturbation.size, self._sensitivity
        sizes = np.zeros(len(sensitivity.rmse))
        # A small enough change of the data needs no samples.
        if size == math.inf or (
            size and any(_SENSITIVITY * size * self._scale > MINOR * sensitivity.rmse)
        ):
            sizes = np.abs(self._effect(perturbation, key, _FIRST_SAMPLES))
        return HiddenBias(perturbation.cause, perturbation.share * sizes, perturbation.stiffness)


def score_steps(
    term: Term, functionals: Sequence[BaseFunctional]
) -> dict[int, tuple[float, float]]:
    """By the index of each event, its score on a term's level, and its step from the one below."""
    if not (columns := [k for k, functional in enumerate(functionals) if functional._event()]):
        return {}
    sampler, events, found = term.sampler, [functionals[k] for k in columns], []
    pairs = sampler.draw(probe_stream(25, term.index), min(sampler.fewest, _FIRST_SAMPLES))
    for level, samples in zip(sampler.drawn_on, pairs, strict=True):
        lanes = level.space.lanes(sampler.level.space.comm)
        margins = [of_shares(margin, lanes)(samples) for margin in measures(events, term, level)]
        found.append([float(scores(values[None])[0]) for values in margins])
    return {
        k: (term.scores.get(k, fine), fine - coarse)
        for k, fine, coarse in zip(columns, *found, strict=True)
    }


class Checks:
    """The checks of a term's level, given the term below. Their results are kept.

    Without ``of_mesh``, they leave out the errors that a finer mesh's reference would show.
    """

    def __init__(
        self,
        term: Term,
        coarser: Term,
        functionals: Sequence[BaseFunctional],
        rmse: np.ndarray,
        seed: int,
        comm: Communicator,
        of_mesh: bool = True,
    ) -> None:
        rmse = rmse.clip(1 / _LARGEST_UNIT, _LARGEST_UNIT)  # a constant φ has an rmse of zero
        self._sensitivity = sensitivity = Sensitivity(term, functionals, rmse, seed, comm)
        self._found = [*self._of_scores(), *self._of_sensors()]
        self._mesh_errors: list[MeshError] = []
        for own, below in zip(term.sampler.snapshots(), coarser.sampler.snapshots(), strict=True):
            at_time = _AtOneTime(own, sensitivity)
            resolution = at_time.resolution
            self._found += [
                at_time.bias(x, key)
                for key, x in enumerate(resolution.perturbations(below.sampler), 1)
            ]
            if of_mesh:
                measure = at_time.in_rmse
                self._mesh_errors += resolution.mesh_errors(below.sampler, measure, own.shift)

    def _of_scores(self) -> Iterator[HiddenBias]:
        """How much more a further step of each event's score would change than the last one did.

        A probability can be 0 or 1 on all levels so far, while its score is still on its way.
        """
        sensitivity = self._sensitivity
        sizes = np.zeros(len(sensitivity.rmse))
        for column, (score, step) in score_steps(sensitivity.term, sensitivity.functionals).items():
            ahead, behind = np.abs(probability_change(score, np.array([step, -step])))
            sizes[column] = max(ahead - behind, 0.0)
        yield HiddenBias("the event's functional still moves towards the threshold", sizes)

    def _of_sensors(self) -> Iterator[HiddenBias]:
        """The effect of the variance that the level lacks at its sensors, if it has any."""
        sampler = self._sensitivity.term.sampler
        if blurred := blurred_readings(sampler):
            cause, pairs = blurred
            sensitivity = replace(self._sensitivity, batch=sampler.batch, seconds=sampler.seconds)
            yield HiddenBias(cause, np.abs(sensitivity.effect(pairs, 0, _FEW_SAMPLES)))

    def biases(self, correction: np.ndarray) -> list[HiddenBias]:
        """The hidden biases, given the last ``correction`` of each functional."""
        rmse = self._sensitivity.rmse
        found = filter(None, (error.beyond(correction / rmse) for error in self._mesh_errors))
        return self._found + [
            HiddenBias(cause, effects * rmse, is_by_reference=True) for cause, effects in found
        ]


class DifferenceChecks:
    """The checks of the mesh's error in the differences of one functional by some parameters.

    Args:
        nominal: The level's term and the one below.
        moved: For each parameter, the same two terms with that parameter moved by its step.
        steps, rmse: Each parameter's step, and the error to reach in its derivative.
        rates: How fast each may change the effect of a given error, relative to that effect.
    """

    def __init__(
        self,
        nominal: Sequence[Term],
        moved: Sequence[Sequence[Term]],
        steps: np.ndarray,
        rmse: np.ndarray,
        rates: np.ndarray,
        seed: int,
        comm: Communicator,
    ) -> None:
        self._rmse = rmse = rmse.clip(1 / _LARGEST_UNIT, _LARGEST_UNIT)
        self._mesh_errors: list[tuple[int, MeshError]] = []
        sensitivity = Sensitivity(nominal[0], nominal[0].functionals, rmse[:1], seed, comm)
        snapshots = [[term.sampler.snapshots() for term in terms] for terms in (nominal, *moved)]
        for time, (own, below) in enumerate(zip(*snapshots[0], strict=True)):
            at_time = _AtOneTime(own, sensitivity)
            for column, others in enumerate(snapshots[1:]):
                measure = at_time.to_within((steps * rmse)[[column]]).in_rmse
                move = Move([x[time].sampler for x in others], (steps * rates)[column])
                found = at_time.resolution.mesh_errors(below.sampler, measure, own.shift, move)
                self._mesh_errors += [(column, error) for error in found]

    def biases(self, correction: np.ndarray) -> list[HiddenBias]:
        """The hidden biases, given the last ``correction`` of each derivative."""
        biases = []
        for column, error in self._mesh_errors:
            if found := error.beyond((correction / self._rmse)[[column]]):
                sizes = np.where(np.arange(len(correction)) == column, found[1] * self._rmse, 0.0)
                biases.append(HiddenBias(found[0], sizes, is_by_reference=True))
        return biases
