"""Seeded random problems on which a low-rank method can go wrong unseen."""

import math

import numpy as np

import fem_spde as fs

KINDS = "advection", "growth", "contrast", "decay", "pulse", "mixture", "unsteady"
_DOMAINS = fs.Interval(0, 1), fs.Rectangle((0, 0), (1, 1)), fs.Box((0, 0, 0), (1, 1, 1))
_CELLS = 240, 20, 5


def spot(centre, width, height=1.0):
    """A Gaussian hill around a point of any dimension."""
    centre = np.atleast_1d(centre)

    def hill(x):
        return height * np.exp(-sum((x[i] - c) ** 2 for i, c in enumerate(centre)) / (2 * width**2))

    return hill


def hard_problem(kind, dim, seed):
    """A problem, a level on which it is stable, and a tol."""
    random, h = np.random.default_rng([KINDS.index(kind), dim, seed]), 1 / _CELLS[dim - 1]

    def between(low, high):
        return math.exp(random.uniform(math.log(low), math.log(high)))

    def somewhere(height=1.0):
        return spot(random.uniform(0.1, 0.9, dim), between(max(h, 0.01), max(2 * h, 0.15)), height)

    def slab(inside, outside):
        width = h * math.ceil(between(0.02, 0.3) / h)
        start = random.choice([0, 1 - width, h * random.integers((1 - width) / h)])
        return lambda x, t=0: np.where((start < x[0]) & (x[0] < start + width), inside, outside)

    def covariance():
        matern = fs.Matern(1.0, between(0.1, 0.5) * dim, random.choice([0.5, 1.5, 2.5][dim // 2 :]))
        loud, quiet = somewhere(), somewhere(between(1e-4, 1))
        scale = between(0.1, 0.4)

        def patchy(x, y):
            squares = sum((x[i] - y[i]) ** 2 for i in range(dim))
            near = np.exp((squares if dim > 1 else np.sqrt(squares)) / -scale)
            return (loud(x) + quiet(x)) * (loud(y) + quiet(y)) * near

        options = fs.Modes([loud]), fs.Modes([loud, quiet]), matern, fs.Kernel(patchy)
        return options[random.integers(4)]

    names = [["noise"], ["initial_covariance"], ["noise", "initial_covariance"]][random.integers(3)]
    given = {"diffusion": between(1e-3, 1e-1), "source": somewhere(), "initial": somewhere()}
    given["boundary"] = [fs.Neumann(0.0)] if random.random() < 0.3 else []
    steps = between(100, 3000)
    if kind in ("advection", "mixture", "unsteady"):
        speed, direction = between(0.3, 1.5), random.standard_normal(dim)
        b = speed * direction / np.linalg.norm(direction)
        given |= {"diffusion": speed * h * between(0.51, 4), "advection": tuple(b)}
        steps = speed**2 / given["diffusion"] * between(0.6, 20) + 20
    if kind in ("growth", "mixture"):
        rate = between(3, 40)
        given["reaction"] = somewhere(rate) if random.random() < 0.5 else slab(rate, 0.0)
    if kind == "contrast":
        a = between(1e-5, 1e-2), between(1, 100)
        given["diffusion"] = slab(*(a if random.random() < 0.8 else a[::-1]))
    if kind in ("decay", "pulse"):
        given |= {"diffusion": between(0.3, 4) / dim, "boundary": []}
        names = ["initial_covariance"] if kind == "decay" else ["noise"]
    if kind == "pulse":
        end = between(0.02, 0.9)
        given["noise_scale"] = lambda t: t < end
    if kind == "unsteady":
        zone, steps = somewhere(between(1, 20)), min(steps, speed**2 / given["diffusion"] + 20)
        given["advection"] = lambda x, t: tuple(b * np.cos(2 * t))
        given["reaction"] = lambda x, t: 2 * t * zone(x)
    problem = fs.SPDE(**given, **{name: covariance() for name in names})
    level = fs.Level(_DOMAINS[dim - 1].mesh(h), math.ceil(steps))
    return problem, level, 10.0 ** -random.integers(2, 6 if dim == 1 else 5)
