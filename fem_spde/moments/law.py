"""The joint Gaussian law of the solution at one or more times, as a Markov chain.

    X_j = mean_j + basis_j y_j,        y_j = carry_j y_{j−1} + shock_j η_j,

for independent standard normal η_j. A law at the end time alone has one link. Its basis is then the
principal factor Z, and its shock the identity, so that X = mean + Z ξ.

Times share those arrays that are the same for them, so that a long history takes little room.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..assembly.space import Space
from ..discretisation import Discretisation
from ..linalg.series import sandwich
from ..model.covariance import Source
from ..noise.noise import Forcing
from ..parallel.communicator import ALONE, Communicator
from ..schemes.scheme import Modal
from .moments import Reduced

# The arrays of a link that have a row for each node, and the others.
_ON_NODES, _SMALL = ("basis", "lost"), ("carry", "shock", "variances")


class Stored(NamedTuple):
    """An object in the form that a file holds: a header that JSON can take, and arrays by name."""

    header: dict[str, Any]
    arrays: dict[str, Any]


def has_rows(name: str) -> bool:
    """Whether the stored array with this name has a row for each node."""
    return name.startswith("factor")


class InputCoordinates(NamedTuple):
    """Where a law has an input with a memory: y[columns] = units × its standard normal modes."""

    modes: Forcing
    columns: slice
    units: np.ndarray


@dataclass(frozen=True, eq=False)
class Link:
    """One time of a law: X = mean + basis y, with y = carry y_before + shock η.

    A vector stands for a diagonal matrix.

    Attributes:
        basis: An array of shape (held nodes, coordinates). It may lie in a file.
        carry: The map from the previous time's coordinates to these. The first link's is empty.
        shock: The factor of the covariance that is new at this time, with a column for each η.
        variances: About the squared norms of the columns of ``basis @ shock``, in decreasing order.
        error: The covariance's estimated relative error in the L² trace norm.
        lost: Columns like those of the basis, whose outer products stand for what is missing.
        inputs: The inputs among a history's coordinates. No file keeps them.
    """

    basis: Any
    carry: np.ndarray
    shock: np.ndarray
    variances: np.ndarray
    error: float
    lost: np.ndarray
    inputs: Mapping[Source, InputCoordinates] = field(default_factory=dict)

    @classmethod
    def of_factor(
        cls,
        factor: Any,
        variances: np.ndarray | None = None,
        error: float = 0.0,
        lost: np.ndarray | None = None,
    ) -> Self:
        """The link X = mean + factor ξ, which does not depend on an earlier time."""
        ones, none = np.ones(factor.shape[1]), np.empty((factor.shape[0], 0))
        variances, lost = ones if variances is None else variances, none if lost is None else lost
        return cls(factor, np.empty(0), ones, variances, error, lost)

    @property
    def dense_shock(self) -> np.ndarray:
        """The ``shock`` as a matrix, even if it is stored as a diagonal."""
        return self.shock if self.shock.ndim == 2 else np.diag(self.shock)


class Loss(NamedTuple):
    """A covariance's relative ``error``, and columns on the held nodes that stand for it."""

    error: float
    lost: np.ndarray


class LazyLinks(Sequence[Link]):
    """Links in one ``basis`` that are computed when they are first used, by each rank alone.

    A likelihood needs only their ``modal`` form, and so costs no more if all intervals differ.
    """

    basis: np.ndarray
    losses: Sequence[Loss]
    modal: Modal | None

    @abstractmethod
    def link(self, j: int, comm: Communicator) -> Link:
        """The link of time j, which the ranks of ``comm`` compute together if it is new."""

    @abstractmethod
    def moved(self, space: Space, moved: Mapping[int, Any]) -> Self:
        """These links in another space and without inputs, given the new arrays by the old ids."""


@dataclass(frozen=True, eq=False)
class Law:
    """The law of X on one mesh at some ``times``.

    Attributes:
        space: The finite element space. The links have a row for each node that it holds.
        times: The times, in rising order.
        means: An array of shape (times, nodes), on the whole mesh.
        links: The link of each time.
        method, solver: The names of the method and of the linear solver that computed the law.
        source: The level that it was computed on, unless it was read from a user's file.
        reduced: The scheme that gave a law at the end time, for a cross-covariance in closed form.
        whitening: ξ = ``whitening.T @ y`` for the coordinates y of that scheme.
    """

    space: Space
    times: np.ndarray
    means: np.ndarray
    links: Sequence[Link]
    method: str = "given"
    solver: str = "none"
    source: Discretisation | None = None
    reduced: Reduced | None = None
    whitening: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def at_end(cls, level: Discretisation, mean: np.ndarray, link: Link, **others: Any) -> Self:
        """The law at a level's end time. ``others`` are further attributes."""
        times = np.array([level.operators.end_time])
        return cls(level.space, times, mean[None], [link], source=level, **others)

    @property
    def error(self) -> float:
        """The largest relative error of the covariance at any of the times."""
        losses = self.links.losses if isinstance(self.links, LazyLinks) else self.links
        return max(each.error for each in losses)

    @property
    def modal(self) -> Modal | None:
        """The transitions between any two times, if they have so simple a form."""
        return self.links.modal if isinstance(self.links, LazyLinks) else None

    def link(self, j: int) -> Link:
        """The link of one time, for which no others are computed."""
        return self.links.link(j, ALONE) if isinstance(self.links, LazyLinks) else self.links[j]

    def columns(self) -> tuple[list[Any], list[np.ndarray]]:
        """The basis of each time, and the lost columns of each."""
        if isinstance(links := self.links, LazyLinks):
            return len(links) * [links.basis], [loss.lost for loss in links.losses]
        return [link.basis for link in links], [link.lost for link in links]

    @property
    def rank(self) -> int:
        """The most normal numbers that any of the times takes."""
        return max(len(link.variances) for link in self.links)

    def covariances(self) -> Iterator[np.ndarray]:
        """Cov(y_j) for one time after the other, each of shape (coordinates, coordinates)."""
        sigma, before = np.empty((0, 0)), None
        for link in self.links:
            if before is None or link.shock is not before.shock:
                added = link.dense_shock @ link.dense_shock.T
            sigma = added if before is None else sandwich(link.carry, sigma, link.carry) + added
            before = link
            yield sigma

    def on(self, space: Space, move: Callable[[np.ndarray], Any]) -> Self:
        """This law in another space on its mesh, to which ``move`` takes an array's rows."""
        arrays = {id(x): x for part in self.columns() for x in part}
        moved, links = {key: move(rows) for key, rows in arrays.items()}, self.links
        if isinstance(links, LazyLinks):
            links = links.moved(space, moved)
        else:
            links = [replace(x, basis=moved[id(x.basis)], lost=moved[id(x.lost)]) for x in links]
        return replace(self, space=space, links=links, source=None, reduced=None)

    def without_inputs(self) -> Self:
        """This law without its links' inputs, which keep the level alive."""
        if isinstance(self.links, LazyLinks):
            return self.on(self.space, lambda rows: rows)
        return replace(self, links=[replace(link, inputs={}) for link in self.links])

    def below(self, finer: Discretisation) -> Self:
        """This law for a pair with a finer level, where it is distributed only if that one is."""
        if (level := self.level.below(finer)) is self.level:
            return self
        return replace(self.on(level.space, self.space.whole), source=level, reduced=self.reduced)

    def stored(self) -> Stored:
        """The law for a file. An array that several times share is stored once."""
        names, arrays = dict[int, str](), {"times": self.times, "mean": self.means}

        def name(part: str, array: np.ndarray) -> str:
            stem = "factor" if part in _ON_NODES else part
            arrays[names.setdefault(id(array), f"{stem}{len(names)}")] = array
            return names[id(array)]

        links = [
            {part: name(part, getattr(link, part)) for part in _ON_NODES + _SMALL}
            | {"error": link.error}
            for link in self.links
        ]
        return Stored({"links": links, "method": self.method, "solver": self.solver}, arrays)

    @classmethod
    def from_stored(
        cls, space: Space, header: Mapping[str, Any], arrays: Mapping[str, Any]
    ) -> Self:
        """The law in a ``space``, from the header and the arrays that ``stored`` has given."""
        links = [
            Link(error=link["error"], **{part: arrays[link[part]] for part in _ON_NODES + _SMALL})
            for link in header["links"]
        ]
        return cls(
            space, arrays["times"], arrays["mean"], links, header["method"], header["solver"]
        )

    # The rest is for a law that was computed at the end time alone.

    @property
    def level(self) -> Discretisation:
        """The level that the law was computed on."""
        assert self.source is not None
        return self.source

    @property
    def mean(self) -> np.ndarray:
        """The mean at the end time, on all nodes."""
        return self.means[-1]

    @property
    def factor(self) -> np.ndarray:
        """The factor Z of X = mean + Z ξ, of shape (held nodes, rank)."""
        return self.links[0].basis

    @property
    def variances(self) -> np.ndarray:
        """The squared L² norm of each column of Z."""
        return self.links[0].variances

    def dual(self) -> np.ndarray:
        """The dual basis D with ξ = Dᵀ (x − mean), of shape (this rank's unknowns, rank)."""
        operators, deviations = self.level.operators, np.sqrt(self.variances)
        directions = (operators.unknowns.of_held_nodes(self.factor) / deviations).T
        weighted = operators.rows.operator(operators.M)(directions)
        return np.linalg.solve(operators.rows.inner(directions, weighted), weighted).T / deviations

    def with_scheme_of(self, again: "Law") -> Self:
        """This law with the ``reduced`` scheme of the same law computed ``again``.

        A law that was read from a file has none. The columns of the two factors may differ by
        rounding, so the whitening is turned to give this law's ξ.
        """
        operators = self.level.operators
        if self.level.inputs.wall_values:  # the unknowns alone do not determine ξ
            change = self.space.inner(again.factor, self.factor) / self.variances
        else:
            own = operators.unknowns.of_held_nodes(again.factor)
            change = operators.rows.inner(own.T, self.dual().T)
        return replace(self, reduced=again.reduced, whitening=again.whitening @ change)
