"""The levels of a model at other parameters, on the meshes that the nominal ones have."""

from dataclasses import replace
from typing import Self, cast

import numpy as np

from ..discretisation import Discretisation
from ..errors import InputError
from ..model.spde import SPDE
from ..moments.solve import solve_law
from ..parallel.communicator import Communicator
from .choice import represented
from .coupling import Coupling, couple_shocks
from .from_laws import LawSampler, times_on
from .joint import JointLaw
from .levels import Levels
from .sampler import Question, Sampler, Settings


def require_same_times(nominal: SPDE, other: SPDE, question: Question) -> None:
    """Refuse a problem for which the nominal one's question would be about other times."""
    is_same = (other.end_time, other._clock) == (nominal.end_time, nominal._clock)
    if question.times is not None and not is_same:
        raise InputError(
            "end_time and start must not depend on the parameters, if OverTime, Flux or readings "
            "name any times"
        )


class Variant(Levels):
    """Another problem on some ``nominal`` levels, from the one with the index ``first`` on.

    Args:
        comm: The ranks that compute its laws.
        is_related: Whether what the scans have shown of the nominal data holds for this data too.
    """

    def __init__(
        self,
        nominal: Levels,
        problem: SPDE,
        comm: Communicator,
        first: int = 0,
        is_related: bool = True,
    ) -> None:
        require_same_times(nominal._discretise.problem, problem, nominal.question)
        vars(self).update(vars(nominal))
        self._nominal, self._first, self._is_related = nominal, first, is_related
        self._discretise, self._known = nominal._discretise.for_variant(problem, is_related), []
        self._comm, self._settings = comm, replace(nominal._settings, comm=comm)

    def __getitem__(self, index: int) -> Discretisation:
        while (i := len(self._known)) <= index:
            known = self._nominal[self._first + i]
            self._known.append(self._discretise.like(known, self._is_related))
        return self._known[index]

    def forget_from(self, index: int) -> None:
        del self._known[index:]

    def aligned(
        self, index: int, below: Sampler | None, like: Sampler, tol: float | None
    ) -> "AlignedSampler":
        """The sampler of a level whose samples follow those of the nominal one, ``like``."""
        settings = replace(self._settings, options=replace(self._settings.options, tol=tol))
        level = represented(self[index], self._nominal.representation, tol)
        return AlignedSampler(level, cast(AlignedSampler | None, below), settings, like)


class AlignedSampler(LawSampler):
    """Draws samples that are as close as they can be to those of another problem's sampler.

    The same normal numbers then give samples that are smooth in the parameters, whichever way the
    principal directions turn. The two levels of a pair are coupled through those of that problem.

    Args:
        like: The other problem's sampler, which must have laws on the same meshes.
    """

    def __init__(
        self, level: Discretisation, below: Self | None, settings: Settings, like: Sampler
    ) -> None:
        Sampler.__init__(self, level, below, settings, None)
        self._question, nominal = settings.question, cast(LawSampler, like)._joint
        law = solve_law(level, self.options, settings.comm, times_on(level, self._question))
        #: For each time, the matrix from the nominal shock, and further numbers, to this law's.
        self._turns = [
            x.coarse for x in couple_shocks(law, nominal.processes[0].law, settings.comm)
        ]
        processes = [self._conditioned(law), *(below._joint.processes[:1] if below else ())]
        known: dict[tuple[int, ...], Coupling] = {}
        couplings = []
        for j, link in enumerate(nominal.processes[0].links):
            turns = self._turns[j], (below or self)._turns[j]
            pair = nominal.couplings[j] if below else None
            loadings = (pair.fine, pair.coarse) if pair else (None, None)
            if (key := tuple(map(id, (*turns, *loadings)))) not in known:
                known[key] = _turned(turns, loadings, (pair or link).variances, len(link.variances))
            couplings.append(known[key])
        self._adopt(JointLaw(processes, couplings, self._question.wanted))
        self.level_seconds = like.level_seconds


def _turned(
    turns: tuple[np.ndarray, np.ndarray],
    loadings: tuple[np.ndarray | None, np.ndarray | None],
    variances: np.ndarray,
    rank: int,
) -> Coupling:
    """A nominal pair's ``loadings``, the fine ones first, each followed by its level's turn.

    Loadings that are None take the first ``rank`` numbers. A turn's further columns get numbers
    that the nominal pair does not use.
    """
    width = max([rank, *(each.shape[1] for each in loadings if each is not None)])
    parts = []
    for turn, own in zip(turns, loadings, strict=True):
        own = np.eye(rank) if own is None else own
        shared = np.pad(turn[:, : len(own)] @ own, ((0, 0), (0, width - own.shape[1])))
        parts.append(np.hstack([shared, turn[:, len(own) :]]))
    fine, coarse = parts
    return Coupling(coarse, fine, np.pad(variances, (0, max(fine.shape[1] - len(variances), 0))))
