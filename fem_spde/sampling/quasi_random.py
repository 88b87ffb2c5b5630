"""The sampler that drives a law's leading directions by scrambled Sobol points."""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial

from ..errors import LimitError
from ..parallel.communicator import Communicator
from ..parallel.sobol import BITS, SobolNormals
from .from_laws import LawSampler
from .sampler import Normals


class QuasiRandomSampler(LawSampler):
    """Draws from the law with Sobol points, in independent scramblings of equal length.

    Each scrambling is one rank's work.
    """

    scramblings = 16  # the scatter of their means gives the error to about a fifth

    @classmethod
    def require_count(cls, samples: float) -> None:
        if samples > cls.scramblings * 2**BITS:
            raise LimitError(
                f"sampler='qmc' has 2**{BITS} Sobol points for each of {cls.scramblings} "
                f"scramblings, and a level needs {samples:.3g} samples. Ask for fewer, or for a "
                "larger rmse."
            )

    @cached_property
    def _sequence(self) -> Callable[[int, int, int], SobolNormals]:
        """The Sobol sequence of a seed, a level and a scrambling. Each is made only once."""
        return cache(partial(SobolNormals, dimension=self._joint.dimension))

    def batches(
        self, seed: int, index: int, drawn: tuple[int, int], count: int, comm: Communicator
    ) -> Iterator[tuple[Normals, int, int | None]]:
        done, each = drawn[0] // self.scramblings, count // self.scramblings
        for number in range(comm.rank, self.scramblings, comm.size):
            points = self._sequence(seed, index, number).seek(done)
            for first in range(0, each, self.batch):
                yield points, min(self.batch, each - first), number
