"""A level is a mesh, with or without time steps. A hierarchy makes ever finer levels."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from os import PathLike
from typing import overload

import numpy as np

from ..compat import dolfinx
from ..errors import InputError, finite_number, positive_number, warn, whole_number
from ..machine import bound_cores, job_cores
from ..parallel.communicator import ALONE, Communicator
from ..parallel.progress import announced
from ..resources import ranks_on_node
from .domains import GMSH_SECONDS_PER_CELL, Domain, Interval
from .mesh import Mesh
from .simplices import diameters
from .sources import Script, Subdivisions, as_source


def _checked_degree(degree: int, name: str, steps: int | None) -> int:
    """A user's degree, beside the ``steps`` that were given as the argument ``name``."""
    if (degree := whole_number("degree", degree)) > 2:
        raise InputError(f"degree must be 1 or 2, not {degree}")
    if degree == 2 and steps is not None:
        raise InputError(f"degree=2 needs levels without time steps: leave out {name}")
    return degree


@dataclass(frozen=True, eq=False, init=False)
class Level:
    """A discretisation of space, and perhaps of time.

    Args:
        mesh: A ``Mesh``, or a dolfinx mesh, which is copied.
        steps: The number of the paper's Euler steps up to the end time. Without steps, time is
            continuous: the law is exact in time, or accurate to ``tol``.
        degree: The elements' degree, 1 or 2. Degree 2 is for levels without steps. It follows
            curved walls, and its fields have a further vertex in the middle of each edge.
    """

    mesh: Mesh
    steps: int | None
    degree: int = 1
    #: The coarser meshes of the same domain that multigrid may use, finest first.
    _coarser: tuple[Mesh, ...] = field(default=(), repr=False, init=False)
    #: On an adaptive level, how many times smaller its error is to be than that of the one below.
    _error_ratio: float | None = field(default=None, repr=False, init=False)

    def __init__(
        self, mesh: "Mesh | dolfinx.mesh.Mesh", steps: int | None = None, *, degree: int = 1
    ) -> None:
        if hasattr(mesh, "topology"):
            mesh = Mesh.from_dolfinx(mesh)
        if not isinstance(mesh, Mesh):
            raise InputError(
                f"mesh must be a Mesh or a dolfinx mesh, not {mesh!r}. "
                "Use domain.mesh(h) or Mesh.read(path)."
            )
        vars(self).update(mesh=mesh, steps=None if steps is None else whole_number("steps", steps))
        vars(self).update(degree=_checked_degree(degree, "steps", steps))

    @property
    def _resolution(self) -> int:
        """The number of cells, or for degree 2 that of the cells between the nodes."""
        return len(self.mesh.cells) * self.degree**self.mesh.dim

    def _on(self, mesh: Mesh) -> "Level":
        """A level with the same steps and degree on another mesh."""
        return Level(mesh, self.steps, degree=self.degree)

    def _above(self, coarser: "Level", error_ratio: float | None = None) -> "Level":
        """A copy of this level that offers multigrid ``coarser`` and the meshes below it."""
        level = self._on(self.mesh)
        vars(level).update(_coarser=(coarser.mesh, *coarser._coarser), _error_ratio=error_ratio)
        return level


class Hierarchy:
    """Ever finer levels, each made when it is first asked for, as by ``levels[ℓ]``.

    Args:
        domain: A domain, the path of a .geo script, a mesh, or the path of a mesh file.
        h0: The mesh size of level 0. A domain or a script is meshed afresh for each level, at the
            size ``h0 / refinement**ℓ``. Without ``h0``, a script's own sizes are scaled so, and a
            mesh or a mesh file has its edges halved.
        steps0: The number of time steps of level 0. Later levels follow Δt ∝ h², rounded to a
            multiple of the steps of level ℓ − 1, so that the time grids nest. Without ``steps0``
            the levels have no steps.
        refinement: The ratio of one level's mesh size to the next one's. It must be above 1, and
            for a mesh or a mesh file a power of two.
        adaptive: Whether ``mlmc`` refines each level locally, where the last one's error is large.
            The largest estimated error then falls by ``refinement**(degree + 1)`` from level to
            level, and in 2D and 3D the other cells shrink only by the root of ``refinement``.
            ``levels[ℓ]`` is the level that the latest call of ``mlmc`` has made, and ``levels[-1]``
            is its finest. The levels cannot have steps.
        degree: The elements' degree on all levels, as in ``Level``.
    """

    def __init__(
        self,
        domain: Domain | Mesh | str | PathLike[str],
        h0: float | None = None,
        steps0: int | None = None,
        refinement: float = 2,
        *,
        adaptive: bool = False,
        degree: int = 1,
    ) -> None:
        self.h0 = None if h0 is None else positive_number("h0", h0)
        self.steps0 = None if steps0 is None else whole_number("steps0", steps0)
        self.refinement = finite_number("refinement", refinement)
        if self.refinement <= 1:
            raise InputError(f"refinement must be above 1, not {refinement!r}")
        self.domain = as_source(domain, has_h0=h0 is not None, refinement=self.refinement)
        if not isinstance(adaptive, bool | np.bool_):
            raise InputError(f"adaptive must be True or False, not {adaptive!r}")
        if adaptive and steps0 is not None:
            raise InputError("adaptive=True needs levels without time steps: leave out steps0")
        self.adaptive, self.degree = bool(adaptive), _checked_degree(degree, "steps0", steps0)
        is_bent = isinstance(self.domain, Subdivisions) and self.degree == 2
        if is_bent and (message := self.domain.scaled(1.0)._origin.warning(2, is_final=True)):
            warn(message)
        self._levels: list[Level] = []  # if it is adaptive, those before their local refinement
        self._adapted: list[Level] = []

    def _factor(self, index: int) -> float:
        """The size of a level's cells relative to level 0, before any local refinement."""
        is_rod = isinstance(self.domain, Interval) or getattr(self.domain, "dim", 0) == 1
        return self.refinement ** -(index / 2 if self.adaptive and not is_rod else index)

    def _lacks_half_a_step(self, index: int) -> bool:
        """Whether a level's ``_factor`` lies between two that halving a mesh's edges can give."""
        halvings = -math.log2(self._factor(index))
        return isinstance(self.domain, Subdivisions) and abs(halvings - round(halvings)) > 1 / 4

    def h(self, index: int) -> float:
        """The mesh size of level ``index``. Without ``h0``, level 0 has its longest edge as h.

        On an adaptive level, this is the size of the cells that were not refined locally.
        """
        if (h0 := self.h0) is None:
            first = self.domain.scaled(1.0)
            h0 = float(diameters(first.points[first.cells]).max())
        return h0 * self._factor(index)

    def _mesh(self, index: int) -> Mesh:
        if self.h0 is None:
            return self.domain.scaled(self._factor(index))
        return self.domain.mesh(self.h(index))

    def _meshing_seconds(self, index: int) -> float:
        """A rough time for meshing a level, for the progress display. Zero if short or unknown."""
        if isinstance(self.domain, Script) and self._levels:  # only its meshes tell of its size
            last = self._levels[-1].mesh
            distance = index + 1 - len(self._levels)
            growth = self.refinement ** min(last.dim * distance, 30)  # the cap avoids overflow
            return GMSH_SECONDS_PER_CELL * len(last.cells) * growth
        return 0.0 if self.h0 is None else self.domain._seconds(self.h(index))

    def steps(self, index: int) -> int | None:
        """The number of time steps of level ``index``, or None if the levels have no steps."""
        if self.steps0 is None:
            return None
        steps = self.steps0
        for level in range(1, index + 1):
            steps *= max(1, math.floor(self.steps0 * self.refinement ** (2 * level) / steps + 0.5))
        return steps

    def _level(self, index: int, comm: Communicator) -> Level:
        """Level ``index``, which rank 0 meshes for all."""
        known = min(comm.gather(len(self._levels)))

        def meshes() -> list[Mesh]:
            # The finest comes first, so that one which cannot fit is refused at once.
            missing = range(index, len(self._levels) - 1, -1)
            new = [self._mesh(i) for i in missing][::-1]
            return ([level.mesh for level in self._levels] + new)[known : index + 1]

        if index < known:
            return self._levels[index]
        with announced(f"meshing level {index}", self._meshing_seconds(index), comm):
            new = comm.on_root(meshes)
        for i, mesh in enumerate(new, known):
            if i == len(self._levels):
                level = Level(mesh, self.steps(i), degree=self.degree)
                self._levels.append(level._above(self._levels[-1]) if i else level)
        return self._levels[index]

    def _mesh_ahead(self, indices: range, comm: Communicator) -> bool:
        """Start meshing some levels in the background, and return whether any was started.

        That takes a spare core of rank 0's node, or the cores of its ranks while they wait.
        """
        places = zip(comm.hosts, comm.gather(bound_cores()), strict=True)
        bindings = [each for host, each in places if host == comm.hosts[0]]
        cores = set[int]().union(*bindings)

        def start() -> bool:
            has_spare_core = min(len(cores), job_cores()) > ranks_on_node()
            # Under a quota of fewer cores, even idle work is taken from the ranks' share.
            can_use_waiting_ranks = len(bindings) > 1 and 1 < len(cores) <= job_cores()
            sizes = (self.h(i) for i in indices if i >= len(self._levels))
            is_possible = self.h0 is not None and (has_spare_core or can_use_waiting_ranks)
            return is_possible and self.domain._mesh_ahead(sizes, cores)

        return comm.on_root(start)

    @overload
    def __getitem__(self, index: int) -> Level: ...
    @overload
    def __getitem__(self, index: slice) -> list[Level]: ...
    def __getitem__(self, index: int | slice) -> Level | list[Level]:
        if not isinstance(index, slice):
            count = len(self._adapted)
            index = whole_number("the index of a level", index, minimum=-count)
            if self.adaptive and index >= max(count, 1):
                known = f"The last call has made {count}, and levels[-1] is the finest."
                raise InputError(
                    f"level {index} of an adaptive hierarchy depends on the problem, and only mlmc "
                    f"can make it. {known if count else 'Call mlmc first.'}"
                )
            return self._adapted[index] if count else self._level(index, ALONE)
        if self._adapted and index.stop is None:
            return self._adapted[index]
        start, stop = operator.index(index.start or 0), index.stop
        if stop is None or min(start, stop) < 0:
            raise InputError("a hierarchy has no last level: give a slice such as levels[:4]")
        return [self[i] for i in range(stop)[index]]

    def __iter__(self) -> Iterator[Level]:
        raise InputError("a hierarchy has no last level: iterate over a slice such as levels[:4]")

    def __repr__(self) -> str:
        size = "" if self.h0 is None else f"h0={self.h0:g}, "
        rest = f"{size}steps0={self.steps0}, refinement={self.refinement:g}"
        rest += ", adaptive=True" * self.adaptive + ", degree=2" * (self.degree == 2)
        return f"Hierarchy({self.domain!r}, {rest})"
