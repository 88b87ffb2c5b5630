"""A coefficient that is a sum of products of profiles and series."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any, Self

import numpy as np

from ...geometry.mesh import Mesh
from ...linalg.piecewise import Piecewise
from ..sums import Term
from ..time_series import course_of_product


class Products:
    """Evaluates some terms. ``coefficient_of`` makes a checked ``Coefficient`` of each profile."""

    def __init__(self, terms: tuple[Term, ...], coefficient_of: Callable[[Any], Any]) -> None:
        self._terms = [(term, [*map(coefficient_of, term.profiles)]) for term in terms]

    @property
    def profiles(self) -> list[Any]:
        """The coefficients of all terms."""
        return [f for _, profiles in self._terms for f in profiles]

    @property
    def has_series(self) -> bool:
        """Whether any term has a series."""
        return any(term.series for term, _ in self._terms)

    def courses(self, end: float) -> Iterator[Piecewise]:
        """The course in time of each term's series, up to ``end``."""
        return (course_of_product(term.series, end) for term, _ in self._terms if term.series)

    def on(self, mesh: Mesh, end_time: float) -> Self:
        """A copy whose profiles can be evaluated on a mesh."""
        bound = copy(self)
        bound._terms = [(term, [f.on(mesh, end_time) for f in fs]) for term, fs in self._terms]
        return bound

    def __call__(self, t: float, x: np.ndarray) -> np.ndarray:
        """The values at the points x of shape (3, n), of shape (components, n)."""
        total = np.zeros((1, x.shape[1]))
        for term, profiles in self._terms:
            product: Any = term.scale
            for series in term.series:
                product = product * series._at(t)
            for f in profiles:
                product = product * f.rows(x, t)
            total = total + product
        return total
