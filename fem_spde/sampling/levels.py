"""The levels of an estimate, meshed and assembled as they are needed, and their samplers."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from ..assembly.galerkin import assembly_seconds
from ..discretisation import Discretisation, Discretiser
from ..errors import InputError, MeshTooCoarse
from ..geometry.bisection import bisected
from ..geometry.levels import Hierarchy, Level
from ..geometry.mesh import Mesh
from ..geometry.pairs import check_pair
from ..geometry.reading.gmsh_process import stop_ahead
from ..model.observations import Observations
from ..moments.methods import SMALLEST_TOL
from ..noise.representation import Representation
from ..parallel.communicator import Communicator
from ..parallel.progress import announced
from .choice import (
    SMALL,
    can_draw,
    cheapest_representation,
    is_only_drawn,
    paths_are_cheaper,
    represented,
)
from .from_draws import DrawSampler
from .from_paths import PathSampler
from .sampler import Question, Sampler, Settings, Stored

#: From the levels so far, the next plain mesh, the ratio of the errors and any readings: its mesh.
Adapt = Callable[[Sequence[Discretisation], Mesh, float, Observations | None, Communicator], Mesh]
_ADAPTING_ASSEMBLIES = 40  # of the last level: about the time to make the next one's mesh
# A stationary law that remembers more passages of the flow through the domain than the first number
# depends on a leak. A level is skipped if its memory is off by the second, unless it is large.
_MANY_PASSAGES, _FAR_OFF, _MOST_SKIPPED_CELLS = 30, 4, 50_000
_AHEAD = 4  # levels: the ranks wait too little on one level for the next mesh alone


class Levels:
    """The levels of an estimate. ``levels[i]`` is the i-th one, assembled on first use.

    Args:
        levels: The user's hierarchy, or list of levels from coarse to fine.
        discretise: Assembles the problem on a level.
        kind: The sampler that was asked for. Under rough noise a ``DrawSampler`` may replace it.
        settings: The choices that all samplers share.
        adapt: Makes the meshes of an adaptive hierarchy.

    Attributes:
        tol: The user's tolerance, or None if the estimator is to choose one.
        least_tol: The smallest tolerance that a law can have.
    """

    least_tol = SMALLEST_TOL

    def __init__(
        self,
        levels: Hierarchy | Sequence[Level],
        discretise: Discretiser,
        kind: type[Sampler],
        settings: Settings,
        adapt: Adapt,
    ) -> None:
        self._levels, self._discretise, self._comm = levels, discretise, settings.comm
        self.kind, self._settings, self.tol = kind, settings, settings.options.tol
        self._known: list[Discretisation] = []
        self._most_ahead, self._adapt = 0.0, adapt
        self._skipped = 0  # the given levels that are too coarse to be used
        self._stored_meshes: dict[int, Mesh] = {}
        self.is_adaptive = isinstance(levels, Hierarchy) and levels.adaptive
        #: How all levels see the sources.
        self.representation = Representation()
        self._may_approximate = False

    @property
    def question(self) -> Question:
        """The times and the readings that the samples are for."""
        return self._settings.question

    @property
    def has_linear_error(self) -> bool:
        """Whether the error that ``tol`` allows moves an expectation in proportion to itself."""
        return not self.representation.is_exact

    def skip_singular(self) -> float:
        """Start above any levels that lack a stationary law only because they are too coarse.

        If a flow carries heat away from the only walls that cool, it leaks out at a rate that is
        exponentially small. A mesh that does not resolve the flow may give that rate either sign.
        Returns the number of levels that are left.
        """
        given = self._levels
        count = math.inf if isinstance(given, Hierarchy) else len(given)
        while True:
            try:
                with self._comm.together():
                    if self._skipped + 1 >= count or not _is_misled(self[0], lambda: self[1]):
                        return count - self._skipped
                self._skipped, self._known = self._skipped + 1, []
            except MeshTooCoarse:
                failed = self._skipped + len(self._known)
                if failed + 1 >= count or len(self._given(failed).mesh.cells) > _MOST_SKIPPED_CELLS:
                    raise
                self._skipped, self._known = failed + 1, []

    def prefer_laws(self, count: int) -> None:
        """Draw no paths in the place of laws, unless one of the first ``count`` levels must."""
        must_draw = self.kind.may_draw(self._settings) and is_only_drawn(
            self[count - 1], self._settings.options, self._comm
        )
        if self.kind.may_distribute and not must_draw:
            question = replace(self.question, needs_law=True)
            self._settings = replace(self._settings, question=question)

    def require_possible(self, index: int) -> None:
        """Refuse at once a level whose sampler is sure to fail."""
        self.kind.require_possible(self[index], self._settings)

    def choose_representation(self, count: int | None) -> None:
        """Approximate rough sources, unless there are only ``count`` levels and all are small."""
        self._may_approximate = self.kind.may_draw(self._settings) and (
            not count or self[count - 1].size > SMALL
        )
        self.approximates_at(self.tol)

    def approximates_at(self, tol: float | None) -> bool:
        """Approximate the sources if they have no low rank at ``tol``, and say if that is new."""
        if not (self._may_approximate and self.representation.is_exact):
            return False
        choose = partial(cheapest_representation, self[0], tol)
        self.representation = self[0].operators.once(self._comm, choose)
        return not self.representation.is_exact

    @contextmanager
    def meshing_ahead(self, most: float) -> Iterator[None]:
        """A block in which the next levels, of ``most`` in all, are meshed in the background."""
        self._most_ahead = most
        try:
            self._mesh_from(len(self._known))
            yield
        finally:
            self._most_ahead, self._comm.leaves_cores = 0, False
            stop_ahead()

    def _mesh_from(self, first: int) -> None:
        """Start to mesh the levels from ``first`` on, if this is inside ``meshing_ahead``."""
        if isinstance(self._levels, Hierarchy) and self._most_ahead:
            ahead = range(
                first + self._skipped, int(min(first + _AHEAD, self._most_ahead)) + self._skipped
            )
            self._comm.leaves_cores = self._levels._mesh_ahead(ahead, self._comm)

    def _given(self, index: int) -> Level:
        """A level as the user has given it."""
        given = self._levels
        return given._level(index, self._comm) if isinstance(given, Hierarchy) else given[index]

    def _adapted(self, hierarchy: Hierarchy, plain: Level) -> Level:
        """The next level of an adaptive hierarchy, from its ``plain`` form or a checkpoint."""
        index, ratio, comm = len(self._known), hierarchy.refinement**2, self._comm
        if (mesh := self._stored_meshes.get(index)) is None:
            mesh = self._discretise.with_matching_walls(plain, comm).mesh
            seconds = _ADAPTING_ASSEMBLIES * assembly_seconds(self._known[-1].mesh)
            with comm.together(), announced(f"adapting level {index}", seconds, comm):
                if hierarchy._lacks_half_a_step(index + self._skipped):
                    mesh = bisected(mesh, self._discretise.problem._shifts_on(mesh))
                mesh = self._adapt(self._known, mesh, ratio, self.question.given, comm)
        return plain._on(mesh)._above(self._known[-1].level, error_ratio=ratio)

    def use_mesh(self, index: int, mesh: Mesh) -> None:
        """Give a level of an adaptive hierarchy the mesh that a checkpoint has kept."""
        self._stored_meshes[index] = mesh
        self.forget_from(index)

    def __getitem__(self, index: int) -> Discretisation:
        """Mesh, assemble and check the levels up to ``index``."""
        given, comm = self._levels, self._comm
        while (i := len(self._known)) <= index:
            level = self._given(i + self._skipped)
            self._mesh_from(i + 1)
            if i and isinstance(given, Hierarchy) and given.adaptive:
                level = self._adapted(given, level)
            if i:
                coarser = self._known[-1].level
                comm.on_root(
                    partial(check_pair, coarser, level, self._settings.coupler.shares_noise)
                )
                if not isinstance(given, Hierarchy):
                    _require_finer(coarser, level)
                    level = level._above(
                        coarser, level._error_ratio if _was_above(level, coarser) else None
                    )
            may_distribute = self._discretise.may_distribute and self.representation.is_exact
            self._known.append(
                replace(self._discretise, may_distribute=may_distribute)(level, comm)
            )
            if isinstance(given, Hierarchy) and given.adaptive:
                given._adapted = [each.level for each in self._known]
        if not self.representation.is_exact:
            self._known[index] = self._known[index].whole()
        return self._known[index]

    def forget_from(self, index: int) -> None:
        """Free the assembled levels from this one on."""
        del self._known[index:]
        if isinstance(self._levels, Hierarchy):
            del self._levels._adapted[index:]

    def use_standard_rule(self, index: int) -> None:
        """Let a level take rough data at the standard points, as a stored law of it has done."""
        if self[index].rough:
            self._known[index] = self[index].with_effort(0.0)

    def use_earlier_stabilisation(self, index: int) -> None:
        """Let a level cut its outflow walls off, as the release that stored its samples did."""
        if self[index].operators.crossing_rate < math.inf:
            self._known[index] = self[index].with_outflow_cut_off()

    def sampler(
        self,
        index: int,
        below: Sampler | None,
        tol: float | None,
        stored: Stored | None = None,
        samples: float | None = None,
    ) -> Sampler:
        """The sampler of the level ``index``, of the kind that is cheapest.

        Args:
            below: The sampler of the level below, or None on level 0.
            tol: The tolerance of the level's law or paths.
            stored: The law that a checkpoint has kept.
            samples: About how many samples will be drawn. It is None for a level from a checkpoint,
                which has drawn paths unless it has ``stored`` a law.
        """
        settings = replace(self._settings, options=replace(self._settings.options, tol=tol))
        level, kind = represented(self[index], self.representation, tol), self.kind
        if stored is None and kind.may_draw(settings) and can_draw(level):
            needs_paths = issubclass(kind, PathSampler) or isinstance(below, PathSampler)
            if needs_paths or samples is None or paths_are_cheaper(level, samples, self._comm):
                kind = DrawSampler
        return kind(level, below, settings, stored)


def _is_misled(level: Discretisation, finer: Callable[[], Discretisation]) -> bool:
    """Whether a flow is so unresolved on a level that its stationary law's memory is far off."""
    operators, memory = level.operators, level.scheme.span
    if operators.end_time < math.inf or operators.crossing_rate == math.inf:
        return False
    passages = memory * operators.crossing_rate / 2 / len(level.mesh.cells) ** (1 / level.mesh.dim)
    if passages < _MANY_PASSAGES or len(level.mesh.cells) > _MOST_SKIPPED_CELLS:
        return False
    return not 1 / _FAR_OFF < memory / finer().scheme.span < _FAR_OFF


def _was_above(fine: Level, coarse: Level) -> bool:
    """Whether a level was made as the next one after another, by a hierarchy."""
    return bool(fine._coarser) and fine._coarser[0]._plain is coarse.mesh._plain


def _require_finer(coarse: Level, fine: Level) -> None:
    """Raise an error unless ``fine`` has more cells or a higher degree, or other steps."""
    if fine.steps == coarse.steps and fine._resolution <= coarse._resolution:
        raise InputError(
            "levels must be in order from coarse to fine, each with more cells or more steps "
            f"than the one before, but {fine!r} follows {coarse!r}"
        )
