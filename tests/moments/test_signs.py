"""Rounding decides the sign of an eigenvector, so that it changes with the ranks and the machine.

No seeded number may follow it. Paths are exempt, since one thread of one rank computes their noise.
"""

import numpy as np
import pytest
from scipy import linalg
from spread_problems import CASES

import fem_spde as fs

pytestmark = [
    pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning"),
    pytest.mark.usefixtures("small_scans", "no_unread_biases"),
]
LOW_RANK = {"method": "low-rank", "tol": 1e-3}


def flip_signs(monkeypatch):
    """From now on, the decompositions give another of their right answers."""
    random = np.random.default_rng(1)

    def signs(values):
        return random.choice([-1.0, 1.0], values.shape)

    for module in (np.linalg, linalg):

        def eigh(*arguments, plain=module.eigh, **options):
            values, vectors = plain(*arguments, **options)
            return values, vectors * signs(values)[..., None, :]

        def svd(*arguments, plain=module.svd, **options):
            U, values, Vt = plain(*arguments, **options)
            U[:, : len(values)] *= (flips := signs(values))
            Vt[: len(values)] *= flips[:, None]
            return U, values, Vt

        monkeypatch.setattr(module, "eigh", eigh)
        monkeypatch.setattr(module, "svd", svd)


def estimate(problem, levels, functional=None, **options):
    result = fs.mlmc(problem, levels, functional or fs.Maximum(), [64, 32], seed=1, **options)
    return [result.estimate, result.standard_error, result.levels[1].error]


def seen(levels, time=None):
    points = np.array([[0.3] * 3, [0.62] * 3])[:, : levels[0].mesh.dim]
    return fs.Observations(points, [0.3, 0.1], 0.1, time)


def drawn(law):
    return [np.sum(law.sample(2, seed=1) ** 2)]


TIMES = [0.25, 0.5]
QUESTIONS = {
    "low rank": lambda p, x: estimate(p, x, **LOW_RANK),
    "exact": lambda p, x: estimate(p, x),
    "optimal": lambda p, x: estimate(p, x, coupling="optimal", **LOW_RANK),
    "given": lambda p, x: estimate(p, x, given=seen(x), **LOW_RANK),
    "over time": lambda p, x: estimate(p, x, fs.OverTime(fs.Maximum(), TIMES), **LOW_RANK),
    "over time exact": lambda p, x: estimate(p, x, fs.OverTime(fs.Maximum(), TIMES)),
    "rare": lambda p, x: estimate(p, x, fs.Exceeds(3), **LOW_RANK),
    "bias": lambda p, x: [fs.mlmc(p, x, fs.Maximum(), rmse=0.2, seed=1, **LOW_RANK).bias],
    "posterior": lambda p, x: drawn(fs.solve(p, x[1], **LOW_RANK).condition(seen(x))),
    "history": lambda p, x: drawn(
        fs.solve_history(p, x[1], TIMES, **LOW_RANK).condition(seen(x, 0.25))
    ),
}


@pytest.mark.parametrize(
    ("name", "question"),
    [
        *(("steps", question) for question in QUESTIONS),
        *((name, "given") for name in ("materials", "periodic", "swift", "cube", "drift in steps")),
        ("drift", "history"),
        ("kernel", "over time"),
    ],
)
def test_seeded_numbers_ignore_the_signs_of_eigenvectors(name, question, monkeypatch):
    case, ask = CASES[name], QUESTIONS[question]
    expected = ask(case.problem, case.levels()[:2])
    flip_signs(monkeypatch)
    assert ask(case.problem, case.levels()[:2]) == pytest.approx(expected, rel=1e-8)
