"""Problems with polynomial data of low degree, for which any good quadrature is exact."""

import numpy as np

import fem_spde as fs

MODES = [
    lambda x: 1 + 0 * x[0],
    lambda x: 2 * x[0] - x[1],
    lambda x: x[0] ** 2 + x[2] * x[1],
    lambda x: x[0] ** 3 - x[1] ** 2 * x[0] + x[2],
]
INITIAL_MODES = [lambda x: 2 * x[0] * (1 - x[1]), lambda x: 1 - x[0] ** 2 + x[2]]


def kernel_of(modes):
    return fs.Kernel(lambda x, y: sum(f(x) * f(y) for f in modes))


def model(dim, kind):
    """The brute force's arguments, and the same problem as an SPDE."""
    drifts, varies = kind == "full", kind in ("full", "forced", "forced heat")
    moves = 0.0 if "heat" in kind else 1.0
    data = {
        "a": lambda x: 0.4 + 0.1 * x[0] ** 2 + 0.1 * x[1],
        "b": lambda x, t: [
            moves * (0.5 - 0.4 * k + 0.3 * x[k - 1] ** 2 + drifts * np.sin(3 * t))
            for k in range(dim)
        ],
        "c": lambda x, t: 0.4 - moves * x[0] * (1 + x[1]) + drifts * t * x[0],
        "d": lambda x, t: 1 + x[0] ** 3 - x[1] + varies * np.cos(5 * t) * x[0],
        "g": lambda t: 0.8 + varies * (np.sin(7 * t) - t),
        "x0": lambda x: x[0] * (2 - x[0]) + x[1] * x[2],
        "modes": MODES,
        "initial_modes": INITIAL_MODES,
        "T": 0.6,
    }
    problem = fs.SPDE(
        diffusion=data["a"],
        advection=data["b"] if drifts else (lambda x: data["b"](x, 0)) if moves else None,
        reaction=data["c"] if drifts else (lambda x: data["c"](x, 0)) if moves else 0.4,
        source=data["d"] if varies else lambda x: data["d"](x, 0),
        noise=fs.Modes(MODES) if varies else kernel_of(MODES),
        noise_scale=data["g"] if varies else 0.8,
        initial=data["x0"],
        initial_covariance=kernel_of(INITIAL_MODES) if varies else fs.Modes(INITIAL_MODES),
        end_time=0.6,
    )
    return data, problem


KINDS = ["heat", "advection", "forced heat", "forced", "full"]
