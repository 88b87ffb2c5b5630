"""White and rough noise on fine meshes. Each case is a job of its own, for its peak memory."""

import sys
from dataclasses import replace

from common import PLATE, in_new_job, peak_gigabytes, plate_levels, timed, warm_up

import fem_spde as fs

SQUARE, SHORT = fs.Rectangle((0, 0), (1, 1)), fs.SPDE(diffusion=0.01, noise=fs.Matern(1, 0.02, 0.5))
NORM = 0.0314981  # E‖X‖² under that noise, by sine series


def sampled(problem, cells, samples):
    sensor = fs.Integral(lambda u: u)
    return timed(lambda: fs.mc(problem, SQUARE.mesh(1 / cells), sensor, samples, seed=1))[0]


def growth():
    before, large, after = (sampled(SHORT, cells, 64) for cells in (80, 320, 80))
    return (before + after) / 2, large


def white():
    return [sampled(fs.SPDE(diffusion=0.01, noise=fs.WhiteNoise()), 256, 300)]


def multilevel(problem, levels, functional, rmse):
    seconds, result = timed(lambda: fs.mlmc(problem, levels, functional, rmse=rmse, seed=1))
    print(result, file=sys.stderr)
    return seconds, int(result.converged), result.estimate


def norm():
    return multilevel(SHORT, fs.Hierarchy(SQUARE, 1 / 16), fs.SquaredNorm(), 2e-3 * NORM)


def plate():
    problem = replace(PLATE, noise=fs.Matern(1, 0.25, 0.5))
    return multilevel(problem, plate_levels(None), fs.Maximum(), 1e-3)


if len(sys.argv) > 1:
    warm_up()
    print(*globals()[sys.argv[1]](), peak_gigabytes())
else:
    small, large, peak = in_new_job(__file__, "growth")
    print(
        f"h = 1/80: {small:.2f} s, h = 1/320: {large:.1f} s, {large / small:.1f} ×, {peak:.2f} GB"
    )
    print("white noise: {:.1f} s, {:.2f} GB".format(*in_new_job(__file__, "white")))
    for name in "norm", "plate":
        seconds, converged, estimate, peak = in_new_job(__file__, name)
        print(
            f"{name}: {estimate:.5f}, converged: {bool(converged)}, {seconds:.1f} s, {peak:.2f} GB"
        )
