"""A functional's samples for a seed do not depend on what else is asked in the same call."""

import pytest

import fem_spde as fs

PROBLEM = fs.SPDE(diffusion=0.1, source=1.0, noise=fs.Matern(1.0, 0.4, 2.5))
LEVELS = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 8)
READINGS = fs.Observations([0.3], [0.5], 0.1)


@pytest.mark.filterwarnings("ignore::fem_spde.AccuracyWarning")
@pytest.mark.parametrize(
    "options",
    [{}, {"sampler": "qmc"}, {"coupling": "optimal"}, {"given": READINGS},
     {"method": "low-rank", "tol": 1e-3}],
)  # fmt: skip
def test_a_maximum_and_an_event_are_the_same_together_as_alone(options):
    def estimates(*functionals):
        results = fs.mlmc(PROBLEM, LEVELS, list(functionals), [9000, 512, 64], seed=4, **options)
        return [number for r in results for number in (r.estimate, r.truncation_bias)]

    alone = estimates(fs.Maximum()) + estimates(fs.Exceeds(3.0))
    assert estimates(fs.Maximum(), fs.Exceeds(3.0)) == pytest.approx(alone, rel=1e-12)
