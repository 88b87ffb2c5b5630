"""X_j = mean_j + basis_j y_j, where y_j = carry_j y_{j−1} + shock_j η_j for standard normal η_j.

Times share those arrays that are the same for them, so that a long history takes little room.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...geometry.patch import Patch
from ...linalg.series import sandwich

_ON_PATCH, _SMALL = ("basis", "lost"), ("carry", "shock", "variances")


def has_rows(name: str) -> bool:
    """Whether a stored array of a law or a chain has a row for each vertex."""
    return name.startswith("factor")


@dataclass(frozen=True, eq=False)
class Link:
    """One time. A vector stands for a diagonal matrix, and the first ``carry`` for nothing.

    Attributes:
        variances: About the squared norms of the columns of ``basis @ shock``, which fall.
        error, lost: As for a ``Law``.
    """

    basis: Any
    carry: np.ndarray
    shock: np.ndarray
    variances: np.ndarray
    error: float
    lost: Any

    @classmethod
    def of_factor(cls, factor: Any, variances: np.ndarray, error: float, lost: Any) -> "Link":
        """The only link of a law at one time."""
        return cls(factor, np.empty(0), np.ones(len(variances)), variances, error, lost)

    @property
    def dense_shock(self) -> np.ndarray:
        """``shock`` as a matrix."""
        return self.shock if self.shock.ndim == 2 else np.diag(self.shock)


@dataclass(frozen=True, eq=False)
class Chain:
    """A row of ``mean`` on all vertices, and a link with the rows of the patch, for each time."""

    patch: Patch
    times: np.ndarray
    mean: np.ndarray
    links: list[Link]
    method: str
    solver: str

    def covariances(self) -> Iterator[np.ndarray]:
        """Cov(y_j), one after the other."""
        sigma, before = np.empty((0, 0)), None
        for link in self.links:
            if before is None or link.shock is not before.shock:
                added = link.dense_shock @ link.dense_shock.T
            sigma = added if before is None else sandwich(link.carry, sigma, link.carry) + added
            before = link
            yield sigma

    def on(self, patch: Patch, move: Callable[[Any], Any]) -> "Chain":
        """The same on another patch, to which a function moves the rows."""
        arrays = {id(x): x for link in self.links for x in (link.basis, link.lost)}
        moved = {key: move(rows) for key, rows in arrays.items()}
        links = [replace(x, basis=moved[id(x.basis)], lost=moved[id(x.lost)]) for x in self.links]
        return replace(self, patch=patch, links=links)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A header and arrays. The names of those with the patch's rows start with "factor"."""
        names, arrays = dict[int, str](), {"times": self.times, "mean": self.mean}

        def name(part: str, array: Any) -> str:
            stem = "factor" if part in _ON_PATCH else part
            arrays[names.setdefault(id(array), f"{stem}{len(names)}")] = array
            return names[id(array)]

        links = [
            {part: name(part, getattr(link, part)) for part in _ON_PATCH + _SMALL}
            | {"error": link.error}
            for link in self.links
        ]
        return {"links": links, "method": self.method, "solver": self.solver}, arrays

    @classmethod
    def from_stored(cls, patch: Patch, header: dict[str, Any], arrays: dict[str, Any]) -> "Chain":
        """The inverse of ``stored``."""
        links = [
            Link(error=link["error"], **{part: arrays[link[part]] for part in _ON_PATCH + _SMALL})
            for link in header["links"]
        ]
        about = header["method"], header["solver"]
        return cls(patch, arrays["times"], arrays["mean"], links, *about)
