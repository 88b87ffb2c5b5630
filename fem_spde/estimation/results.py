"""An estimate with its errors and its table of levels, as numbers, text, HTML and JSON."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from html import escape
from typing import NamedTuple

from scipy.special import stdtrit

from ..errors import InputError, finite_number


@dataclass(frozen=True)
class LevelSummary:
    """One term of the telescoping sum.

    Attributes:
        unknowns, steps: The size of the level. ``steps`` is None if it has no time steps.
        samples: The number of samples of the term, which is 0 if an rmse needed none.
        mean, variance, kurtosis: The moments of the correction φ(X_ℓ) − φ(X_ℓ₋₁), or of φ(X_0) on
            level 0.
        standard_error: The standard error of ``mean``.
        value_mean, value_variance: The moments of φ(X_ℓ) itself.
        method, solver: How the level's samples were prepared, and with which linear solver.
        consistency: Giles' telescoping check. Above 1, the level's law differs between its pairs.
        seconds: The wall time for the law and the samples.
        cost: The modelled seconds of one sample, which decide the sample counts.
        rank: The columns of the law's factor, or of the paths' noise factor.
        error: The law's estimated relative error in the trace norm.
    """

    unknowns: int
    steps: int | None
    samples: int
    mean: float
    variance: float
    seconds: float
    method: str
    solver: str
    rank: int
    error: float
    standard_error: float
    value_mean: float
    value_variance: float
    kurtosis: float
    consistency: float
    cost: float


class Distribution(NamedTuple):
    """The law of a functional, for the picture of one of its statistics.

    Attributes:
        name: The statistic in words.
        curve: The quantiles at ``CURVE_SCORES``.
        quantile, probability: Where the statistic's tail starts, and its probability, or None.
        side: 1 if that tail is the upper one, and else −1.
    """

    name: str
    curve: Sequence[float]
    mean: float
    quantile: float
    probability: float | None
    side: int


#: The attributes of a level that the table shows, with their formats.
_COLUMNS = {
    "unknowns": "d", "steps": "d", "samples": "d", "mean": ".4e", "variance": ".2e",
    "method": "s", "solver": "s", "rank": "d", "seconds": ".2f",
}  # fmt: skip


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimate of E φ(X(T)), or of a statistic of φ such as a quantile.

    Attributes:
        estimate: The estimated expectation or statistic.
        standard_error: The sampling error.
        bias: The estimated size of the discretisation and truncation error. ``mc`` has one level
            and cannot see the discretisation error, so there it is the truncation's alone.
        truncation_bias: The part of ``bias`` that comes from low-rank laws.
        converged: Whether the rmse, or the given sample counts, were reached and can be trusted.
        levels: The statistics of each term of the telescoping sum, from the coarsest.
        alpha, beta, gamma: The fitted powers of h in the corrections' mean and variance, and of
            1/h in a sample's cost. They are NaN with fewer than three levels.
        degrees_of_freedom: The degrees of freedom of the standard error, for Student's interval.
        sampler: The name of the sampler that was asked for.
        seed: The seed that reproduces the estimate.
        seconds: The wall time of the run.
        warnings: The text of each warning about this estimate.
        extrapolation: The amount that Richardson extrapolation adds to the levels' means.
    """

    estimate: float
    standard_error: float
    bias: float
    truncation_bias: float
    converged: bool
    levels: tuple[LevelSummary, ...]
    alpha: float
    beta: float
    gamma: float
    degrees_of_freedom: float
    sampler: str
    seed: int
    seconds: float
    warnings: tuple[str, ...]
    extrapolation: float = 0.0
    _distribution: Distribution | None = None

    @property
    def rmse(self) -> float:
        """The estimated root mean square error."""
        return math.hypot(self.standard_error, self.bias)

    def confidence_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The lower and upper end of Student's interval around the estimate, without the bias.

        Args:
            confidence: The probability that the interval holds the expectation of the estimate.
        """
        if not 0 < finite_number("confidence", confidence) < 1:
            raise InputError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}")
        half = float(stdtrit(self.degrees_of_freedom, (1 + confidence) / 2)) * self.standard_error
        return self.estimate - half, self.estimate + half

    def to_json(self) -> str:
        """All fields as JSON. A number that is unknown or infinite becomes null."""
        fields = asdict(self) | {
            "rmse": self.rmse,
            "confidence_interval": self.confidence_interval(),
        }
        del fields["_distribution"]
        return json.dumps(json.loads(json.dumps(fields), parse_constant=lambda _: None), indent=2)

    def _headline(self) -> str:
        """The estimate, to about two digits beyond those that are certain, and its errors."""
        digits = 8
        if 0 < self.standard_error < abs(self.estimate):
            digits = min(math.ceil(math.log10(abs(self.estimate) / self.standard_error)) + 2, 15)
        return (
            f"{self.estimate:#.{digits}g} ± {self.standard_error:.2g} (standard error), "
            f"bias about {self.bias:.2g}" + ("" if self.converged else ", NOT CONVERGED")
        )

    def _table(self) -> list[list[str]]:
        return [["level", *_COLUMNS]] + [
            [str(index), *(_cell(getattr(level, name), form) for name, form in _COLUMNS.items())]
            for index, level in enumerate(self.levels)
        ]

    def _notes(self) -> list[str]:
        rates = f"rates: α = {self.alpha:.2f}, β = {self.beta:.2f}, γ = {self.gamma:.2f}"
        extrapolated = f"extrapolated to finer levels: {self.extrapolation:+.4e}"
        return [
            *([rates] if len(self.levels) > 2 else []),
            *([extrapolated] if self.extrapolation else []),
            *(f"warning: {text}" for text in self.warnings),
        ]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._headline()}>"

    def __str__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join(map(str.rjust, row, widths)) for row in table]
        return "\n".join([f"estimate {self._headline()}", *rows, *self._notes()])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for index, row in enumerate(self._table())
            for tag in ["td" if index else "th"]
        )
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes())
        return f"<p><b>{escape(self._headline())}</b></p><table>{rows}</table>{notes}"


def _cell(value: object, form: str) -> str:
    return "none" if value is None else format(value, form)
