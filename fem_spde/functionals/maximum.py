"""The peak and the trough."""

from dataclasses import dataclass

from ..geometry.mesh import Mesh
from ..geometry.patch import OwnPatch
from .base import BaseFunctional, Evaluator


@dataclass(frozen=True)
class Maximum(BaseFunctional):
    """The largest value of X over the domain."""

    _grows_under_white_noise, _extreme = True, 1

    def _on(self, mesh: Mesh) -> Evaluator:
        return lambda values: values.max(axis=1)

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        return lambda values: patch.comm.max(values.max(axis=1))


@dataclass(frozen=True)
class Minimum(BaseFunctional):
    """The least value of X over the domain."""

    _grows_under_white_noise, _extreme = True, -1

    def _on(self, mesh: Mesh) -> Evaluator:
        return lambda values: values.min(axis=1)

    def _on_patch(self, patch: OwnPatch) -> Evaluator:
        return lambda values: -patch.comm.max(-values.min(axis=1))
