"""A user's function of one number, applied to each entry of an array."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from ...errors import InputError
from .values import Mismatch, agree, guarded_call, ignores_arguments, real_array, stack_results


def one_by_one(
    name: str, function: Callable[..., ArrayLike], values: list[float], noun: str
) -> np.ndarray:
    """The function's finite result for each of ``values``, from one call each, of shape (n,).

    ``noun`` says in messages what the values are, such as "time".
    """
    try:
        results = stack_results(name, guarded_call(lambda: list(map(function, values))))
    except Mismatch as error:
        raise InputError(
            f"{name} must be a function of one {noun}, but it {error}"
        ) from error.__cause__
    if results.shape[1] != 1:
        raise InputError(f"{name} must give one number for each {noun}, not {results[0]!r}")
    return real_array(name, results[:, 0], (len(values),))


class EntryFunction:
    """Calls a function with whole arrays if it works entry by entry, and else with each entry."""

    def __init__(self, name: str, function: Callable[..., ArrayLike]) -> None:
        self._name, self._function = name, function
        self._is_checked = False

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The finite results, in the shape of ``values``."""
        # The function may change its argument, of which the check and the second try need a copy.
        given = values if self._is_checked else values.copy()
        with suppress(Mismatch):
            result = guarded_call(self._function, given)
            if np.ndim(result) and np.shape(result) != values.shape:
                raise self._refusal(f"took the shape {values.shape} to {np.shape(result)}")
            if np.ndim(result) or ignores_arguments(self._function, count=1):
                return self._require_entrywise(values, real_array(self._name, result, values.shape))
        results = one_by_one(self._name, self._function, list(values.ravel()), noun="value")
        return results.reshape(values.shape)

    def _require_entrywise(self, values: np.ndarray, results: np.ndarray) -> np.ndarray:
        """Return ``results``. The first time, check that some entries give the same when alone."""
        if not self._is_checked and values.size and np.ptp(values):
            few = np.r_[values.argmin(), values.argmax(), values.size // 2, abs(results).argmax()]
            with np.errstate(all="ignore"), suppress(Mismatch):
                alone = [guarded_call(self._function, np.full((1, 1), v)) for v in values.flat[few]]
                if not agree(results.flat[few], np.array(alone).ravel()):
                    raise self._refusal("gives a value that depends on the other entries")
            self._is_checked = True
        return results

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self._name} must work entry by entry, as np.exp does, but it {cause}. "
            "For a function of the whole field, use Functional."
        )
