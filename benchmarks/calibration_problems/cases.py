"""A case is a call with a known answer. A family draws cases, each from its own name."""

import math
import time
import warnings
import zlib
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

import fem_spde as fs

from .units import Units

KINDS = (
    "smooth",
    "unresolved data",
    "levels that do not refine",
    "stopping rule",
    "errors of zero",
    "low rank",
    "truncation",
    "real models",
    "rough noise",
    "times, sensors and tails",
    "errors that all levels share",
    "random inputs",
    "statistics, parts and flows",
)
SMOOTH, UNRESOLVED, UNREFINED, STOPPING, ZERO_ERRORS, LOW_RANK, TRUNCATION, REAL, ROUGH = range(9)
QUESTIONS, SHARED, RANDOM_INPUTS, STATISTICS = range(9, 13)

RIGHT_WITHIN = 3  # times the rmse
# A call that would exceed these raises a LimitError, and so counts as flagged.
MEMORY, SAMPLES = 2e9, 3e7
# The finest level in each dimension: its vertices, and vertices × steps if each step is taken.
_MOST_VERTICES = {1: 1100, 2: 20_000, 3: 16_000}
_MOST_WORK = {1: 6e6, 2: 6e6, 3: 1.3e6}


@dataclass(frozen=True)
class Case:
    """A call of ``mc`` (for one level) or ``mlmc``, and the value that it should estimate."""

    problem: fs.SPDE
    levels: Any
    functional: Any
    answer: float
    rmse: float
    options: dict

    def estimate(self, seed):
        estimator = fs.mc if isinstance(self.levels, fs.Level) else fs.mlmc
        goal = {} if "rtol" in self.options else {"rmse": self.rmse}
        return estimator(
            self.problem, self.levels, self.functional, seed=seed, progress=False, **goal,
            **self.options,
        )  # fmt: skip


class Draw:
    """The random choices of one case."""

    def __init__(self, rng, units, has_steps=True, adaptive=False, degree=1):
        self._rng, self._units, self.dim = rng, units, units.dim
        self.has_steps, self.adaptive, self.degree = has_steps, adaptive, degree

    def uniform(self, low, high, size=None):
        return self._rng.uniform(low, high, size)

    def log_uniform(self, low, high):
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def pick(self, *choices):
        return choices[self._rng.integers(len(choices))]

    def point(self, low=0.2, high=0.8):
        return self.uniform(low, high, self.dim)

    def share(self):
        """An rmse relative to the answer's scale. It is larger where levels are dearer."""
        return self.log_uniform({1: 0.01, 2: 0.025, 3: 0.04}[self.dim], 0.05)

    def options(self, sampler=None, methods=("auto", "auto", "low-rank", "closed-form")):
        """A sampler, with a coupling and a method if it needs laws. Dense methods stay in 1D."""
        sampler = sampler or self.pick("covariance", "covariance", "qmc", "path")
        if sampler == "path":
            return {"sampler": sampler}
        methods = [m for m in methods if self.dim == 1 or m in ("auto", "low-rank")]
        couplings = ["pathwise", "pathwise"] + ["optimal"] * (self.dim < 3)
        return {
            "sampler": sampler,
            "coupling": self.pick(*couplings),
            "method": self.pick(*methods),
        }

    def case(self, problem, levels, quantity, answer, rmse, **options):
        """``answer`` and ``rmse`` are in the units that the problem was stated in."""
        functional, unit = quantity
        return Case(problem, levels, functional, float(answer * unit), float(rmse * unit), options)

    def on_hierarchy(
        self, problem, quantity, answer, rmse, *, sides=None, domain=None, h0=None, steps0=4,
        most_steps=math.inf, options=None,
    ):  # fmt: skip
        """A case for ``mlmc`` in a box, with as many levels allowed as take some seconds.

        Give ``most_steps`` if the data depend on time, since the library must then take each step.
        """
        u, options = self._units, options or self.options()
        if options["sampler"] == "path":
            most_steps = min(most_steps, 17_000)
        elif options["method"] == "recursion":
            most_steps = min(most_steps, 8200)
        if not self.has_steps:
            steps0, most_steps = None, math.inf
            options = options | ({"method": "auto"} if options.get("method") == "recursion" else {})
        is_stepped = most_steps < math.inf
        h0 = h0 or (1 / 4 if self.dim < 3 else 1 / 2 if is_stepped else 1 / 3)
        how = {"adaptive": self.adaptive, "degree": self.degree if steps0 is None else 1}
        levels = fs.Hierarchy(domain or u.box(sides), h0 * u.length, steps0, **how)
        sides = np.ones(self.dim) if sides is None else np.array(sides)

        def is_affordable(index):
            vertices = np.prod(levels.degree * np.ceil(sides / h0 * 2**index) + 1)
            steps = (steps0 or 1) * 4**index
            fits = vertices <= _MOST_VERTICES[self.dim] and steps <= most_steps
            return fits and (not is_stepped or vertices * steps <= _MOST_WORK[self.dim])

        count = max(3, sum(map(is_affordable, range(12))))
        return self.case(problem, levels, quantity, answer, rmse, max_levels=count, **options)


@dataclass(frozen=True)
class Family:
    build: Callable[[Draw, Units], Case]
    kind: int
    dims: tuple[int, ...]


FAMILIES: dict[str, Family] = {}


def family(kind, dims):
    """Register a function of (draw, units) that returns a case.

    A run draws one case for each entry of ``dims``, in that dimension. The tests take the first.
    """

    def register(build):
        FAMILIES[build.__name__] = Family(build, kind, dims)
        return build

    return register


def is_on_hierarchy(name, degree=1):
    """Whether the case has a hierarchy whose steps can be left out, and which takes a degree."""
    levels = draw_case(name, has_steps=False, degree=degree)[0].levels
    return getattr(levels, "steps0", 0) is None and levels.degree == degree


def parse(name):
    """The family and the seed of a name such as ``thin_film-3``."""
    family_name, _, seed = name.rpartition("-")
    return FAMILIES[family_name], int(seed)


def draw_case(name, rescaled=True, has_steps=True, adaptive=False, degree=1):
    """The case of this name, and its units: random powers of ten, or else all 1."""
    family, seed = parse(name)
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    factors = 10.0 ** rng.integers([-6, -6, -9, -9], [4, 7, 6, 9], endpoint=True)
    units = Units(family.dims[seed % len(family.dims)], *(factors.tolist() if rescaled else ()))
    return family.build(Draw(rng, units, has_steps, adaptive, degree), units), units


@dataclass(frozen=True)
class Outcome:
    """What became of a case. ``error`` is in units of the rmse, and NaN if the call was refused."""

    name: str
    error: float
    flag: str
    levels: int
    seconds: float
    details: str

    @property
    def kind(self):
        return parse(self.name)[0].kind

    @property
    def verdict(self):
        if self.flag:
            return "flagged"
        return "right" if abs(self.error) <= RIGHT_WITHIN else "wrong"


@contextmanager
def _within_limits():
    before = fs.limits.memory, fs.limits.samples
    fs.limits.memory, fs.limits.samples = MEMORY, SAMPLES
    try:
        yield
    finally:
        fs.limits.memory, fs.limits.samples = before


def judge(name, rescaled=True, has_steps=True, adaptive=False, degree=1):
    """Run the case of this name, and hold its estimate against its answer."""
    case, units = draw_case(name, rescaled, has_steps, adaptive, degree)
    details = (
        f"{units.dim}D, {units}\n{case.options}\nanswer {case.answer:.6g}, rmse {case.rmse:.3g}"
    )
    start = time.perf_counter()
    with _within_limits(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fs.AccuracyWarning)
        try:
            result = case.estimate(seed=zlib.crc32(name.encode()) + 1)
        except fs.Error as error:
            flag = f"{type(error).__name__}: {error}"
            return Outcome(name, math.nan, flag, 0, time.perf_counter() - start, details)
    flags = [str(w.message) for w in caught if issubclass(w.category, fs.AccuracyWarning)]
    flag = " ".join(flags) or ("" if result.converged else "not converged")
    error = (result.estimate - case.answer) / case.rmse
    seconds = time.perf_counter() - start
    return Outcome(name, error, flag, len(result.levels), seconds, f"{details}\n{result}")
