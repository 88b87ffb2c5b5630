"""Small linear systems y′ = G(t) y + f(t) that are stiff in the part of G that changes.

Radau collocation is stable for any step. It takes one solution forwards. A covariance follows from
the propagator Ψ(s) from the time s to the end, since white noise adds ∫ Ψ Q Ψᵀ ds. Ψ solves
Ψ′ = −Ψ G backwards from the identity, on steps that grow with the age as the fast modes die out.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import pairwise, starmap

import numpy as np
from numpy.polynomial import legendre

#: From times of shape (stages,), all in one smooth cell, the matrices G or the vectors f there.
Generator = Callable[[np.ndarray], np.ndarray]
#: From such times, their quadrature weights and each system's Ψᵀ there, a part of an integral.
Integrand = Callable[[np.ndarray, np.ndarray, list[np.ndarray]], np.ndarray]

_GROWTH = 3.0  # of the age from one step to the next
_STAGES = 3, 4, 6, 8  # which are tried in turn. After the last, the steps are halved
_MOST_HALVINGS = 5
_FORGOTTEN = 1e-18  # a smaller Ψ ends the integration


@cache
def _radau(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in (0, 1] and the matrix of Radau IIA. Its last row has the weights."""
    x = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    integrals = legendre.legval(x, legendre.legint(np.eye(stages), lbnd=-1)).T / 2
    return (x + 1) / 2, integrals @ np.linalg.inv(legendre.legvander(x, stages - 1))


def _rules(edges: np.ndarray, fastest: float, lags: int = 0) -> Iterator[tuple[np.ndarray, int]]:
    """Ever better rules from ``edges[0]`` on: the ends of the steps, and the stages of each step.

    The steps start short enough for the fastest mode, but only after the first ``lags`` rules.
    """
    length = edges[-1] - edges[0]
    count = math.ceil(math.log(1 + length * fastest, _GROWTH))
    for number, stages in enumerate(_STAGES):
        graded = _GROWTH ** -np.arange(1.0, 1 + (min(number, count) if number < lags else count))
        yield (ends := np.unique(np.r_[edges, edges[0] + length * graded])), stages
    for _ in range(_MOST_HALVINGS):
        yield (ends := np.sort(np.r_[ends, (ends[1:] + ends[:-1]) / 2])), _STAGES[-1]


def _stage_values(
    h: float, G: np.ndarray, start: np.ndarray, f: np.ndarray | None = None
) -> np.ndarray:
    """The columns y at the stages of one step, from G and any f there: (stages, size, columns)."""
    (stages, size, _), matrix = G.shape, h * _radau(len(G))[1]
    system = (-matrix[:, None, :, None] * G.swapaxes(0, 1)).reshape(stages * size, -1)
    system.flat[:: len(system) + 1] += 1.0
    right = np.tile(start, (stages, 1)) + (0.0 if f is None else (matrix @ f).reshape(-1, 1))
    return np.linalg.solve(system, right).reshape(stages, *start.shape)


def _settled(
    results: Iterator[list[np.ndarray]], tol: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """The first result that is within ``tol``, and the estimated error of its first array.

    That array's error is relative, and those of the others are absolute.
    """
    before, last_change = next(results), math.inf
    for found in results:
        error, size = found[0] - before[0], np.abs(found[0]).max() or 1.0
        changes = [np.abs(new - old).max() for new, old in zip(found[1:], before[1:], strict=True)]
        change = max([np.abs(error).max() / size, *changes])
        # The errors fall at least geometrically, so the next change is smaller by as much again.
        gain = min(change / last_change, 1.0) if last_change < math.inf else 1.0
        if gain * change <= tol:
            break
        before, last_change = found, change
    return found, gain * error


def forwards(
    G: Generator, f: Generator, y: np.ndarray, edges: np.ndarray, fastest: float, tol: float
) -> np.ndarray:
    """One solution at the last of some ``edges``, between which the data is smooth."""

    def through(ends: np.ndarray, stages: int) -> list[np.ndarray]:
        now = y[:, None]
        for start, stop in pairwise(ends.tolist()):
            times = start + (stop - start) * _radau(stages)[0]
            now = _stage_values(stop - start, G(times), now, f(times))[-1]
        return [now[:, 0]]

    for cell in pairwise(edges):  # the fast modes mostly follow the data, and need no short steps
        (y,), _ = _settled(starmap(through, _rules(np.array(cell), fastest, lags=3)), tol)
    return y


def backwards(
    generators: Sequence[Generator],
    integrand: Integrand,
    edges: np.ndarray,
    fastest: float,
    tol: float,
) -> tuple[list[np.ndarray], np.ndarray]:
    """An integral and each system's propagator over the time, and the integral's estimated error.

    Args:
        edges: The rising ends of the cells, in each of which the data is smooth.
        fastest: About the largest rate of decay.
        tol: The relative error of the integral, and the absolute one of the propagators.
    """

    def through(ages: np.ndarray, stages: int) -> list[np.ndarray]:
        (nodes, matrix), total = _radau(stages), np.zeros(())
        latest = [np.eye(G(edges[-2:]).shape[1]) for G in generators]
        for age, h in zip(ages.tolist(), np.diff(ages).tolist(), strict=False):
            times = edges[-1] - age - h * nodes
            found = [
                _stage_values(h, G(times).swapaxes(1, 2), Y)
                for G, Y in zip(generators, latest, strict=True)
            ]
            total, latest = total + integrand(times, h * matrix[-1], found), [Y[-1] for Y in found]
            if max(np.abs(Y).max() for Y in latest) < _FORGOTTEN:
                break
        return [total, *(Y.T for Y in latest)]

    return _settled(starmap(through, _rules(edges[-1] - edges[::-1], fastest)), tol)
