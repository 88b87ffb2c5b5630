"""A user's function from named parameters to a problem, with errors that name their values."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from ...errors import AccuracyWarning, Error, InputError, finite_number
from ...model.spde import SPDE

#: The name under which the sensors' error is fitted.
NOISE_STD = "noise_std"
Values = Mapping[str, float]


def by_name(name: str, given: object) -> dict[str, object]:
    """The argument ``name``, which must have an entry for one parameter or more."""
    if not (isinstance(given, Mapping) and given and all(isinstance(key, str) for key in given)):
        raise InputError(
            f"{name} must be a dict by the names of the model's arguments, such as "
            f"{{'conductivity': 1.0}}, not {given!r:.200}"
        )
    return dict(given)


def numbers_by_name(name: str, given: object) -> dict[str, float]:
    """The argument ``name``, which must have a number for each parameter."""
    return {key: finite_number(f"{name}[{key!r}]", x) for key, x in by_name(name, given).items()}


def in_words(values: Values) -> str:
    """Some parameters as the arguments of a call."""
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


@contextmanager
def working_at(values: Values) -> Iterator[None]:
    """A block whose errors name some ``values``. It repeats no warning of the nominal problem."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        try:
            yield
        except Error as error:
            if in_words(values) not in str(error):
                error.args = (f"with {in_words(values)}: {error}",)
            raise


@dataclass(frozen=True)
class Model:
    """A ``function`` from named parameters to a problem.

    Attributes:
        is_mean_only: Whether its problems are taken without their noise.
    """

    function: Callable[..., SPDE]
    is_mean_only: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.function, SPDE) or not callable(self.function):
            raise InputError(
                "model must be a function from named parameters to an SPDE, such as "
                f"lambda conductivity: SPDE(diffusion=conductivity), not {self.function!r:.200}"
            )

    @property
    def takes_noise_std(self) -> bool:
        """Whether the function has an argument with the name that the sensors' error has."""
        with suppress(TypeError, ValueError):
            return NOISE_STD in inspect.signature(self.function).parameters
        return False

    def own(self, values: Mapping[str, object]) -> list[str]:
        """The names among some ``values`` that are for the function."""
        return [name for name in values if name != NOISE_STD or self.takes_noise_std]

    def __call__(self, values: Values) -> SPDE:
        given = {name: float(values[name]) for name in self.own(values)}
        try:
            problem = self.function(**given)
        except MemoryError:
            raise
        except Exception as error:
            kind = "" if isinstance(error, Error) else f"{type(error).__name__}: "
            raise InputError(f"the model fails for {in_words(values)}: {kind}{error}") from error
        if not isinstance(problem, SPDE):
            raise InputError(
                f"the model must return an SPDE, but for {in_words(values)} it gave "
                f"{problem!r:.200}"
            )
        return problem._without_noise() if self.is_mean_only else problem

    def varied(self, values: Values) -> SPDE:
        """The problem at values other than the first, without the same warnings again."""
        with working_at(values):
            return self(values)
