"""The part that each random input adds to the solution, and its share of a variance."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..discretisation import Discretisation
from ..functionals.base import BaseFunctional, Evaluator, as_it_is
from ..model.covariance import Source
from ..model.sources import Input
from ..noise.inputs import Inputs
from ..sampling.from_laws import LawSampler
from ..sampling.sampler import Settings
from ..sampling.variants import AlignedSampler

NO_VARIANCE = "there is no variance to share out"


class Share(float):
    """An input's share of a variance, as a float that also has a ``standard_error``."""

    standard_error: float

    def __new__(cls, value: float, standard_error: float = 0.0) -> "Share":
        share = super().__new__(cls, value)
        share.standard_error = float(standard_error)
        return share

    def __repr__(self) -> str:
        error = f" ± {self.standard_error:.1g}" * bool(self.standard_error)
        return f"{float(self):.4g}{error}"


def _by_name(inputs: Mapping[Source, Input]) -> dict[str, dict[Source, Input]]:
    """The sources under the names that users know. A ``Random`` may have several."""
    names, groups = dict[Any, str](), dict[str, dict[Source, Input]]()
    for source, given in inputs.items():
        name = source.name
        if given.owner is not None:
            name = names.setdefault(given.owner, given.owner.name or name)
        groups.setdefault(name, {})[source] = given
    return groups


class Part:
    """What one input adds to the functional's argument: to X, or to a flow at each time."""

    def __init__(
        self,
        level: Discretisation,
        functional: BaseFunctional,
        settings: Settings,
        like: "Part | None",
    ) -> None:
        LawSampler.require_possible(level, settings)
        self.sampler: LawSampler = (
            AlignedSampler(level, None, settings, like.sampler)
            if like
            else LawSampler(level, None, settings, None)
        )
        sampler = self.sampler
        assert sampler.joint is not None
        self._joint, self._functional = sampler.joint, functional
        self._outputs = functional._outputs(self._joint) if functional._reads_inputs else []
        self.mean = (
            np.array([*self._outputs[0].means.values()]) if self._outputs else sampler.mean_here
        )

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Samples of the part, as rows."""
        xi = random.standard_normal((self._joint.length, count))
        if self._outputs:
            return self._outputs[0].of_states(self._joint.states(xi, 0)) - self.mean
        return self._joint.samples(xi, 0) - self.mean

    def variance(self) -> float | None:
        """The functional's variance under this input alone, if that shows it to be linear."""
        if not (
            self._joint.length and any(x.basis.shape[1] for x in self._joint.processes[0].links)
        ):
            return 0.0
        (faces,) = self._functional._passing(0.0, below=False).faces(self._joint, self._outputs)
        law = faces and faces.normal_law()
        return law[1] ** 2 if law else None


def parts_of(
    whole: Discretisation,
    functional: BaseFunctional,
    settings: Settings,
    like: Mapping[str, Part] | None = None,
) -> dict[str, Part]:
    """The part of each input by its name, or if there is none, the mean as a part without a name.

    Their samples follow those of the parts ``like`` them at other parameters, if any are given.
    """
    problem, parts = whole.maker.problem, {}
    for name, sources in (_by_name(problem._inputs) or {"": {}}).items():
        alone = Inputs(problem._with(_inputs=sources), whole.operators, settings.comm)
        own = Discretisation(whole.maker, whole.level, whole.operators, alone)
        parts[name] = Part(own, functional, settings, like.get(name) if like else None)
    return parts


def of_parts(functional: BaseFunctional, whole: Discretisation) -> Evaluator:
    """A functional of the mean plus some parts."""
    return functional._of_innermost(as_it_is) if functional._reads_inputs else functional._on(whole)
