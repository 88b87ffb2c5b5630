"""The largest and the least value of the solution."""

from dataclasses import dataclass

from .base import BaseFunctional, Evaluator, Level


@dataclass(frozen=True)
class Maximum(BaseFunctional):
    """The largest value of X over the domain."""

    _grows_under_white_noise, _extreme = True, 1

    def _on(self, level: Level) -> Evaluator:
        space = level.space
        return lambda values: space.comm.max(values.max(axis=1))


@dataclass(frozen=True)
class Minimum(BaseFunctional):
    """The least value of X over the domain."""

    _grows_under_white_noise, _extreme = True, -1

    def _on(self, level: Level) -> Evaluator:
        space = level.space
        return lambda values: -space.comm.max(-values.min(axis=1))
