"""How many paths cost as much as the law of a level. For fewer samples, paths are cheaper."""

from dataclasses import replace

from common import PLATE, plate_levels, timed, warm_up

import fem_spde as fs

warm_up()
plate, cube = plate_levels(), fs.Level(fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 24), 144)
fs.solve(PLATE, fs.Level(fs.Box((0, 0, 0), (1, 1, 1)).mesh(1 / 2), 1))
tide = replace(PLATE, advection=lambda x, t: (t, 0.0))
CASES = {
    "plate": (PLATE, plate[4], 1e-4),
    "plate, Matern(1, 0.25, 0.5)": (replace(PLATE, noise=fs.Matern(1, 0.25, 0.5)), plate[4], 1e-3),
    "plate, b depends on time": (tide, plate[3], 1e-4),
    "plate, white noise": (replace(PLATE, noise=fs.WhiteNoise()), plate[3], None),
    "cube, Matern(1, 0.5, 2.5)": (replace(PLATE, noise=fs.Matern(1, 0.5, 2.5)), cube, 1e-3),
}


def run(problem, level, tol, sampler, samples):
    mean = fs.Integral(lambda u: u)
    return timed(lambda: fs.mc(problem, level, mean, samples, sampler=sampler, tol=tol, seed=0))


for name, case in CASES.items():
    law, result = run(*case, "covariance", 64)
    level = result.levels[0]
    more = 64 * (2**15 // level.unknowns)  # enough to stand out from the set-up's scatter
    few, many = (run(*case, "path", samples)[0] for samples in (64, 64 + more))
    path = (many - few) / more
    setup = few - 64 * path
    print(
        f"{name}, {level.unknowns} unknowns: law {law:.1f} s ({level.method}, rank {level.rank}); "
        f"paths {setup:.1f} s + {path:.3f} s each; even at {(law - setup) / path:.0f} samples",
        flush=True,
    )
