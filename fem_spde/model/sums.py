"""Data that users build from series and random inputs by adding and multiplying.

Any such datum is a sum of terms. Each term is a number times some profiles in space, times some
series in time, times at most one random input.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ..errors import InputError, finite_number, unwrapped


@dataclass(frozen=True, eq=False)
class Term:
    """One product in a sum.

    Attributes:
        profiles: Anything else that a coefficient may be, such as functions or dicts.
        series: Some ``TimeSeries``.
        random: A ``Random``, of which only the fluctuation of unit variance is meant, or None.
    """

    scale: float = 1.0
    profiles: tuple[Any, ...] = ()
    series: tuple[Any, ...] = ()
    random: Any = None

    def __mul__(self, other: "Term") -> "Term":
        if self.random is not None and other.random is not None:
            raise InputError("the product of two Random inputs is not Gaussian, so it is refused")
        return Term(
            self.scale * other.scale,
            self.profiles + other.profiles,
            self.series + other.series,
            other.random if self.random is None else self.random,
        )


class Summable:
    """The base of ``TimeSeries``, ``Random`` and their sums, which gives them their arithmetic."""

    _terms: tuple[Term, ...]
    __array_ufunc__ = None  # so that numpy's numbers leave the arithmetic to this class

    def __add__(self, other: object) -> "Sum":
        return Sum(self._terms + terms_of(other))

    def __mul__(self, other: object) -> "Sum":
        return Sum(tuple(a * b for a in self._terms for b in terms_of(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Sum":
        return self * -1.0

    def __sub__(self, other: object) -> "Sum":
        return self + -Sum(terms_of(other))

    def __rsub__(self, other: object) -> "Sum":
        return -self + other

    def __pow__(self, other: object) -> NoReturn:
        raise InputError(
            "a TimeSeries or a Random can only be added and multiplied. Do other arithmetic on "
            "the readings first, as in sun * TimeSeries(1 / (4 + 4 * table['wind']))."
        )

    __rtruediv__ = __rpow__ = __pow__

    def __truediv__(self, other: float) -> "Sum":
        if isinstance(other, Summable):
            other.__rtruediv__(self)
        return self * (1 / finite_number("the divisor of a TimeSeries or a Random", other))


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Summable):
    """The result of adding and multiplying series, random inputs and other data."""

    _terms: tuple[Term, ...]

    def __repr__(self) -> str:
        inputs = (x for term in self._terms for x in (*term.series, term.random) if x is not None)
        return f"<data made of {', '.join(dict.fromkeys(map(repr, inputs)))}>"


def _is_summable(value: object) -> bool:
    """Whether a series or a random input is anywhere in a user's datum."""
    if isinstance(value, Mapping | list | tuple):
        return any(map(_is_summable, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Summable)


def terms_of(value: Any) -> tuple[Term, ...]:
    """Any datum as a sum of terms. A dict by material or a vector is taken apart if it must be."""
    if isinstance(value, Summable):
        return value._terms
    if isinstance(value, Mapping) and _is_summable(value):
        masks = ({each: float(each == key) for each in value} for key in value)
        parts = zip(masks, value.values(), strict=True)
    elif _is_summable(value):
        parts = zip(map(tuple, np.eye(len(value)).tolist()), value, strict=True)  # type: ignore[arg-type]
    elif isinstance(unwrapped(value), Real) and not hasattr(value, "ufl_shape"):
        return (Term(finite_number("a number in a sum or a product", value)),)
    else:
        return (Term(profiles=(value,)),)
    return tuple(Term(profiles=(mask,)) * term for mask, part in parts for term in terms_of(part))


def random_terms(value: object) -> Iterator[Term]:
    """The terms of a datum that have a random input."""
    return (term for term in terms_of(value) if term.random) if _is_summable(value) else iter(())


def series_in(value: object) -> Iterator[Any]:
    """Every ``TimeSeries`` in a datum."""
    return (x for term in terms_of(value) for x in term.series) if _is_summable(value) else iter(())


def mapped(value: Any, change: Callable[[Term], Term | None]) -> Any:
    """A datum with each term changed or, for None, left out. It is as plain as that allows."""
    if not _is_summable(value):
        return value
    if isinstance(value, Mapping):
        return {key: mapped(part, change) for key, part in value.items()}
    terms = [term for term in map(change, terms_of(value)) if term is not None and term.scale]
    if not any(term.profiles or term.series or term.random for term in terms):
        return float(sum(term.scale for term in terms))
    first = terms[0]
    is_profile = first.scale == len(first.profiles) == 1 and not (first.series or first.random)
    return first.profiles[0] if is_profile and len(terms) == 1 else Sum(tuple(terms))


def mean_of(value: Any) -> Any:
    """A datum without its random fluctuations."""
    return mapped(value, lambda term: None if term.random else term)


def on_clock(value: Any, clock: Any, name: str) -> Any:
    """The datum ``name`` with the times of its series counted from the start of a ``Clock``."""

    def shifted(term: Term) -> Term:
        return replace(term, series=tuple(x._on_clock(clock, name) for x in term.series))

    return mapped(value, shifted)
