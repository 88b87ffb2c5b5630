"""The total Sobol' indices of random parameters, beside those of the random inputs.

Jansen's estimator takes many thousands of pairs of parameters, and each would cost a law. But for
fixed normal numbers of the inputs, φ is a smooth function of the parameters' scores. So a few dozen
laws give a polynomial for each such sample, and the estimator runs on those. Of an event, it is the
margin that is fitted. The polynomials' error on points that were left out joins the indices' own.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from ...discretisation import Discretisation
from ...errors import InputError
from ...estimation.uncertain.outlook import measure_of
from ...functionals.base import BaseFunctional
from ...parallel.communicator import ALONE
from ...parallel.progress import bar
from ...parallel.sobol import SobolNormals
from ...parallel.streams import Purpose, stream
from ...sampling.sampler import Settings
from ...sampling.variants import require_same_times
from ..input_parts import NO_VARIANCE, Part, Share, of_parts, parts_of
from .model import working_at
from .uncertain import Uncertain

_FEWEST_POINTS, _MOST_POINTS, _HIGHEST_DEGREE = 32, 512, 7
# An index from one sample scatters by about the first number. The samples are bounded by the values
# that 256 MB hold.
_SCATTER, _MOST_VALUES = 0.6, 2**25
_REPEATS, _MOST_REPEATS = 4, 1024  # pairs of parameters for each sample of the inputs
_FEWEST_EVENTS = 100  # samples that the variance rests on, before its error can be trusted
# A law counts as bounded if three deviations of its score span less than so many times one's span.
_BOUNDED, _TABLE = 2.8, np.linspace(-6, 6, 601)

#: Takes rows of scores to rows of variables of about the same size.
Variables = Callable[[np.ndarray], np.ndarray]


def _variables(uncertain: Uncertain) -> Variables:
    """The map to the polynomials' variables, which are the scores unless a law is bounded.

    The score of a uniform law, for example, is far from linear in the parameter. So such a
    parameter is its own variable.
    """
    tables, is_mixed = [], np.count_nonzero(uncertain._mixing) > len(uncertain._mixing)
    for law in uncertain._laws.values():
        low, left, middle, right, high = map(law, (-3.0, -1.0, 0.0, 1.0, 3.0))
        if is_mixed or not high - low < _BOUNDED * (right - left):
            tables.append(_TABLE)
        else:
            tables.append(2 * (np.array([*map(law, _TABLE)]) - middle) / (right - left))
    return lambda z: np.transpose(
        [np.interp(x, _TABLE, y) for x, y in zip(z.T, tables, strict=True)]
    )


def _basis(z: np.ndarray, degree: int) -> np.ndarray:
    """A row of Hermite polynomials up to a total degree, for each row of variables."""
    own = hermite_e.hermevander(z, degree) / np.sqrt(np.cumprod([1.0, *range(1, degree + 1)]))
    terms = combinations_with_replacement(range(z.shape[1] + 1), degree)
    powers = np.array([np.bincount(term, minlength=z.shape[1] + 1)[1:] for term in terms])
    return np.prod([own[:, k, power] for k, power in enumerate(powers.T)], axis=0)


class _Polynomials(NamedTuple):
    """A polynomial in the scores for each sample.

    Attributes:
        coefficients: Of shape (terms, versions, samples). The versions are a sample, another one,
            and the first with each input of the second.
        miss: The mean square error on points that were left out, over the variance.
    """

    variables: Variables
    degree: int
    coefficients: np.ndarray
    miss: float

    @classmethod
    def through(cls, variables: Variables, z: np.ndarray, values: np.ndarray) -> "_Polynomials":
        """Those of the best degree, from values of the shape (points, versions, samples)."""
        centred, found = values[:, 0] - values[:, 0].mean(), []
        for degree in range(1, _HIGHEST_DEGREE + 1):
            if degree > 1 and 2 * math.comb(z.shape[1] + degree, degree) > len(z):
                break
            inverse = np.linalg.pinv(basis := _basis(variables(z), degree))
            hat = basis @ inverse
            misses = (centred - hat @ centred) / (1 - np.diag(hat))[:, None]
            found.append((np.mean(misses**2), degree, inverse))
        miss, degree, inverse = min(found, key=lambda each: each[0])
        return cls(
            variables,
            degree,
            np.tensordot(inverse, values, 1),
            float(miss / (centred.var() or 1.0)),
        )

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The values of shape (versions, samples), at a row of scores for each sample."""
        return np.einsum("st,tvs->vs", _basis(self.variables(z), self.degree), self.coefficients)


def _indices(
    fitted: _Polynomials, mixing: np.ndarray, is_event: bool, repeats: int, seed: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The parameters' and then the inputs' indices, their errors, and whether those are sure.

    A parameter is drawn again from its law given the others. That moves the independent scores
    along one direction.
    """
    directions, count = np.linalg.inv(mixing).T, fitted.coefficients.shape[2]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sums, events = np.zeros((len(mixing) + fitted.coefficients.shape[1] - 1, count)), 0
    for number in range(repeats):
        random = stream(seed, Purpose.CONTRIBUTIONS, 0, 0, number)
        z, other = random.standard_normal((2, count, len(mixing)))
        own, _, *inputs = fitted(z)
        parameters = [fitted(z + np.outer((other - z) @ each, each))[0] for each in directions]
        values = np.array([own, fitted(other)[1], *parameters, *inputs])
        values = 1.0 * (values > 0) if is_event else values
        sums, events = sums + (values[1:] - values[0]) ** 2, events + np.sum(values[1] != values[0])
    total, *squares = sums
    if not total.any():
        return np.zeros(len(squares)), np.full(len(squares), math.inf), False
    indices = np.mean(squares, axis=1) / total.mean()
    errors = (squares - indices[:, None] * total).std(axis=1) / total.mean() / math.sqrt(count)
    return indices, errors, events >= _FEWEST_EVENTS


def _values(
    whole: Discretisation, parts: list[Part], measure: BaseFunctional, count: int, seed: int
) -> np.ndarray:
    """A measure on ``count`` samples of the inputs, of shape (versions, samples)."""
    evaluate, size, found = of_parts(measure, whole), parts[0].sampler.batch, []
    if not whole.inputs:
        return np.full((len(parts) + 2, count), evaluate(parts[0].mean[None].copy())[0])
    for start in range(0, count, size):
        key = partial(stream, seed, Purpose.CONTRIBUTIONS, start)
        first, second = (
            [part.draw(key(version, k), min(size, count - start)) for k, part in enumerate(parts)]
            for version in (1, 2)
        )
        x, y = (parts[0].mean + sum(each) for each in (first, second))
        mixed = (evaluate(x - old + new) for old, new in zip(first, second, strict=True))
        found.append([evaluate(x), evaluate(y), *mixed])
    return np.hstack(found)


def shares_under(
    uncertain: Uncertain,
    nominal: Discretisation,
    like: Mapping[str, Part],
    functional: BaseFunctional,
    settings: Settings,
    rmse: float,
    seed: int,
) -> dict[str, Share]:
    """The total index of each random parameter and input, from the parts at the medians."""
    comm, names, alone = settings.comm, [*uncertain._laws], replace(settings, comm=ALONE)
    inputs = [f"{name} (input)" if name in names else name for name in like]
    measure, is_event = measure_of(functional, len(settings.question.wanted)), functional._event()
    count = int(np.clip((_SCATTER / rmse) ** 2, 1024, _MOST_VALUES / _MOST_POINTS / 3))

    is_related = uncertain._shares_scans(nominal, comm)

    def task(z: np.ndarray) -> Callable[[], np.ndarray]:
        problem = uncertain._model.varied(values := uncertain._values(z))

        def at_point() -> np.ndarray:
            with working_at(values):
                require_same_times(nominal.maker.problem, problem, settings.question)
                whole = nominal.maker.for_variant(problem, is_related).like(nominal, is_related)
                if (parts := parts_of(whole, functional, alone, like)).keys() != like.keys():
                    raise InputError("contributions needs the same random inputs at all parameters")
                return _values(whole, [parts[name] for name in like], measure, count, seed)

        return at_point

    sequence, scores = SobolNormals(seed, 0, 0, len(names)), np.empty((0, len(names)))
    found, variables = list[np.ndarray](), _variables(uncertain)
    while True:
        more = len(found) or max(_FEWEST_POINTS, 2 ** math.ceil(math.log2(4 * len(names))))
        scores = np.vstack([scores, sequence.standard_normal((len(names), more)).T])
        with bar(more, "solving at other parameters", comm) as progress:
            while len(found) < len(scores):
                found += comm.each([*map(task, some := scores[len(found) :][: 4 * comm.size])])
                progress.update(len(some))
        fitted = _Polynomials.through(variables, scores, np.array(found))
        miss = math.sqrt(fitted.miss) / 4 if is_event else fitted.miss
        if miss <= rmse / 2 or len(found) >= _MOST_POINTS:
            break

    repeats = _REPEATS
    while True:
        indices, errors, is_sure = _indices(
            fitted, uncertain._mixing, bool(is_event), repeats, seed
        )
        errors = np.hypot(errors, miss)
        if (is_sure and errors.max() <= rmse) or (repeats := 4 * repeats) > _MOST_REPEATS:
            break
    if errors.max() == math.inf or not np.ptp(found):
        raise InputError(f"the functional had one value on all samples: {NO_VARIANCE}")
    if errors.max() > 2 * rmse or not is_sure:
        cause = (
            "the functional is far from a polynomial in the parameters. Ask for a smoother one"
            if miss > rmse
            else "few samples vary the functional. For a rare event, ask for the one inside it"
        )
        comm.warn(f"the shares have errors of {errors.max():.2g} or more, since {cause}.")
    shares = dict(zip([*names, *inputs], map(Share, indices, errors), strict=True))
    return {name: share for name, share in shares.items() if name}
