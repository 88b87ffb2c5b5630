"""A random input with a memory, which users put in the place of a source or of a wall's value."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import uuid4

from ..errors import InputError
from .clock import duration
from .coefficients import Coefficient
from .covariance import checked_covariance
from .sums import Summable, Term, terms_of


@dataclass(frozen=True, eq=False, repr=False)
class Random(Summable):
    """A Gaussian input whose fluctuation is correlated over a time τ.

        Cov(U(x, t), U(y, s)) = std(x) std(y) q(x, y) exp(−|t − s| / τ)

    It may be a source, a flux, the value of a Robin or a Dirichlet condition, or the initial value.
    It can be added to other data, and multiplied by a profile f(x) or a ``TimeSeries``. One object
    is one realisation, wherever it is used. It fluctuates fully from the start on.

    Args:
        mean: A number, f(x), f(x, t), a ``TimeSeries``, or anything else that its place takes.
        std: The standard deviation: a number, f(x), a dict by material or a ``TimeSeries``.
        correlation_time: τ, as a number or a duration. ``math.inf`` gives an unknown that never
            changes.
        spatial: The covariance q, such as ``Matern``. By default q = 1, so that the input rises and
            falls everywhere together.
        name: What messages call it.
    """

    mean: Any
    std: Any
    correlation_time: Any
    spatial: Any = None
    name: str | None = None
    _terms: tuple[Term, ...] = field(init=False)
    _identity: int = field(init=False, default_factory=lambda: uuid4().int)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str | None):
            raise InputError(f"the name of Random must be a text, not {self.name!r}")
        checked_covariance("spatial", self.spatial)
        Coefficient("the std of Random", self.std)  # refuses what is no coefficient
        parts = self.std.values() if isinstance(self.std, Mapping) else [self.std]
        if any(not callable(x) and isinstance(x, int | float) and x < 0 for x in parts):
            raise InputError(f"the std of Random must not be negative, as {self.std!r} is")
        fluctuation = (term * Term(random=self) for term in terms_of(self.std))
        vars(self).update(
            correlation_time=duration("correlation_time", self.correlation_time),
            _terms=(*terms_of(self.mean), *fluctuation),
        )

    @property
    def _rate(self) -> float:
        """The rate 1 / τ at which it forgets."""
        return 0.0 if self.correlation_time == math.inf else 1 / self.correlation_time

    def __repr__(self) -> str:
        name = "" if self.name is None else f", name={self.name!r}"
        return (
            f"Random({self.mean!r:.120}, std={self.std!r:.120}, "
            f"correlation_time={self.correlation_time:g}{name})"
        )
