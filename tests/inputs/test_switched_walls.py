"""A Robin coefficient that is switched, against a chain of problems with constant ones."""

import numpy as np
import pytest

import fem_spde as fs
from fem_spde.assembly.forms import forms_of

SWITCHES, FILMS, END = [0.0, 0.3, 0.45], [2.0, 200.0, 5.0], 0.6
MODES = fs.Modes([1.0, lambda x: np.sin(3 * x[0] + x[1])])


def problem(film, **changes):
    return fs.SPDE(
        diffusion=0.1, source=1.0, noise=MODES, boundary=[fs.Robin(film, 2.0)], **changes
    )


def chained(mesh):
    """The field at each switch and at the end, with each from the one before."""
    field = 0.5
    for film, length in zip(FILMS, np.diff([*SWITCHES, END]), strict=True):
        yield (
            field := fs.solve(problem(film, initial=field, end_time=length), mesh, "closed-form")
        )


@pytest.mark.parametrize(("h", "method"), [(1 / 4, "closed-form"), (1 / 16, "low-rank")])
def test_a_switched_fan_gives_the_chain_of_steady_ones(h, method):
    mesh, tol = fs.Rectangle((0, 0), (1, 1)).mesh(h), 1e-6
    switched = problem(fs.TimeSeries(SWITCHES, FILMS, hold=True), initial=0.5, end_time=END)
    history = fs.solve_history(switched, mesh, [0.45, END], method=method, tol=tol)
    *_, before, last = chained(mesh)
    L = np.linalg.cholesky(forms_of(mesh).mass.toarray())
    for found, exact in (
        (history[0], before),
        (history[1], last),
        (fs.solve(switched, mesh, method, tol=tol), last),
    ):
        assert found.mean == pytest.approx(exact.mean, abs=tol * exact.mean.max())
        # By its definition, tol bounds the relative error of the covariance in the L² trace norm.
        error = np.linalg.eigvalsh(L.T @ (found.covariance() - exact.covariance()) @ L)
        assert np.abs(error).sum() <= tol * np.sum((L.T @ exact.factor) ** 2)
