"""The likelihood, fits and uncertain parameters, against what a user would write in numpy.

Name some of ``TASKS`` to run only those.
"""

import math
import sys
import warnings

import numpy as np
from common import PLATE, best_of, plate_levels, timed, warm_up
from scipy import linalg, optimize, stats

import fem_spde as fs

THICKNESS, CELLS, CAPACITY, INSIDE, ROOM, MEMORY, SENSOR_STD = (
    0.3,
    40,
    1.6e6,
    7.7,
    20.0,
    43200,
    0.05,
)
MESH, NODES = fs.Interval(0, THICKNESS).mesh(THICKNESS / CELLS), [0, 12, 28, 40]
POINTS = THICKNESS / CELLS * np.array(NODES)
TRUTH = {"conductivity": 0.8, "film": 20.0, "air_std": 3.0}
GUESS = {"conductivity": 1.5, "film": 10.0, "air_std": 1.0}


def wall_until(end):
    def wall(conductivity, film, air_std):
        return fs.SPDE(
            capacity=CAPACITY,
            diffusion=conductivity,
            boundary=[
                fs.Robin(film, fs.Random(5.0, air_std, MEMORY), where=lambda x: x[0] < 1e-9),
                fs.Robin(INSIDE, ROOM, where=lambda x: x[0] > THICKNESS - 1e-9),
            ],
            initial="stationary",
            end_time=end,
        )

    return wall


def wall_matrices(conductivity, film, air_std):
    """The hourly carry, the noise's covariance, the settled one and the mean, with the air last."""
    h, ends = THICKNESS / CELLS, np.r_[1, np.full(CELLS - 1, 2), 1]
    beside = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
    M, A = (
        CAPACITY * h * (2 * np.diag(ends) + beside) / 6,
        conductivity * (np.diag(ends) - beside) / h,
    )
    A[0, 0], A[-1, -1] = A[0, 0] + film, A[-1, -1] + INSIDE
    first, last = np.eye(CELLS + 1)[[0, -1]]
    drift = linalg.block_diag(-np.linalg.solve(M, A), -1 / MEMORY)
    drift[:-1, -1] = np.linalg.solve(M, film * first)
    noise = np.diag(np.r_[np.zeros(CELLS + 1), 2 * air_std**2 / MEMORY])
    settled, carry = linalg.solve_continuous_lyapunov(drift, -noise), linalg.expm(3600 * drift)
    mean = np.linalg.solve(A, 5.0 * film * first + INSIDE * ROOM * last)
    return carry, settled - carry @ settled @ carry.T, settled, mean[NODES]


def textbook(values, carry, added, settled, mean):
    """The log-likelihood by the plain Kalman filter, with the sensors of each time in a block."""
    x, P, total, nodes = np.zeros(len(carry)), settled, 0.0, np.array(NODES)
    for row, is_read in zip(values - mean, np.isfinite(values), strict=True):
        if len(seen := nodes[is_read]):
            across = P[seen]
            root = np.linalg.cholesky(across[:, seen] + SENSOR_STD**2 * np.eye(len(seen)))
            whitener = np.linalg.inv(root)
            z, gain = whitener @ (row[is_read] - x[seen]), whitener @ across
            total -= z @ z / 2 + np.log(root.diagonal()).sum() + len(z) * math.log(2 * math.pi) / 2
            x, P = x + z @ gain, P - gain.T @ gain
        x, P = carry @ x, carry @ P @ carry.T + added
    return total


def wall_log(hours, seed):
    """Hourly readings with gaps, simulated from the matrices above and not by the library."""
    random, (carry, added, settled, mean) = np.random.default_rng(seed), wall_matrices(**TRUTH)
    (first, *shocks), values = random.standard_normal((hours + 1, len(carry))), []
    start, step = (U * np.sqrt(s.clip(0)) for s, U in map(np.linalg.eigh, (settled, added)))
    x = start @ first
    for shock in shocks:
        values.append(mean + (x := carry @ x + step @ shock)[NODES])
    values += SENSOR_STD * random.standard_normal((hours, len(NODES)))
    values[random.random(values.shape) < 0.05] = np.nan
    values[hours // 4 : hours // 4 + hours // 20] = np.nan
    return 3600.0 * np.arange(hours), values


def likelihood():
    (times, values), matrices = wall_log(8760, 1), wall_matrices(**TRUTH)
    uneven = times + np.random.default_rng(2).uniform(0, 3000, len(times))

    def ours(when):
        history = fs.solve_history(wall_until(when[-1])(**TRUTH), MESH, when)
        return history.log_likelihood(fs.Observations(POINTS, values, SENSOR_STD, when))

    tasks = lambda: ours(times), lambda: ours(uneven), lambda: textbook(values, *matrices)
    own, irregular, other = best_of(5, *tasks)
    print(
        f"law and likelihood at 8,760 times: {own:.3f} s, and {irregular:.3f} s at irregular ones; "
        f"the textbook filter {other:.3f} s, {other / own:.1f} ×; they differ by "
        f"{abs(tasks[0]() - tasks[2]()):.1g}"
    )


def sensors():
    times, random = np.linspace(0.1, 1, 10), np.random.default_rng(3)
    history = fs.solve_history(PLATE, plate_levels(None)[2], times)
    sets = [
        fs.Observations(random.uniform(0.2, 0.8, (n, 2)), random.normal(size=(10, n)), 0.1, times)
        for n in (100, 1000)
    ]
    few, many = best_of(5, *(lambda seen=seen: history.log_likelihood(seen) for seen in sets))
    print(f"100 and 1,000 sensors at ten times: {few:.3f} s, {many:.3f} s, {many / few:.1f} ×")


def fit():
    times, values = wall_log(2000, 1)

    def ours():
        seen = fs.Observations(POINTS, values, SENSOR_STD, times)
        return fs.fit(wall_until(times[-1]), MESH, seen, GUESS).log_likelihood

    def theirs():
        """The misfit is taken per reading, so that the default steps and tolerances suit it."""
        count = np.isfinite(values).sum()
        found = optimize.minimize(
            lambda u: -textbook(values, *wall_matrices(*np.exp(u))) / count,
            np.log([*GUESS.values()]),
            method="L-BFGS-B",
            options={"eps": 1e-6},
        )
        return -found.fun * count

    own, other = best_of(2, ours, theirs)
    print(
        f"fit to 2,000 times: {own:.2f} s; L-BFGS-B {other:.2f} s, {other / own:.1f} ×; "
        f"our maximum is higher by {ours() - theirs():.1g}"
    )


def coverage():
    covered, warned = np.zeros(len(TRUTH), int), 0
    for seed in range(100):
        times, values = wall_log(500, 100 + seed)
        seen = fs.Observations(POINTS, values, SENSOR_STD, times)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fs.AccuracyWarning)
            found = fs.fit(wall_until(times[-1]), MESH, seen, GUESS)
        misses = np.subtract([*found.parameters.values()], [*TRUTH.values()])
        covered += np.abs(misses) < 1.96 * np.array([*found.standard_errors.values()])
        warned += bool(found.warnings)
    print(f"of 100 intervals, {covered.tolist()} cover the truth; {warned} fits have a warning")


def plate(diffusivity, power, variance):
    return fs.SPDE(
        diffusion=diffusivity,
        source=lambda x: power * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.4) ** 2) / 0.02),
        noise=fs.Matern(variance=variance, length_scale=0.25, nu=1.5),
    )


def uncertain():
    laws = {
        "diffusivity": stats.lognorm(0.2, scale=0.1),
        "power": stats.norm(5, 0.5),
        "variance": stats.uniform(0.7, 0.6),
    }
    at, seconds = {"diffusivity": 0.1, "power": 5.0, "variance": 1.0}, np.zeros(2)
    for seed in range(3):
        for k, problem in enumerate([PLATE, fs.Uncertain(plate, laws)]):
            call = lambda: fs.mlmc(problem, plate_levels(None), fs.Maximum(), rmse=3e-3, seed=seed)  # noqa: B023, E731
            took, result = timed(call)
            seconds[k] += took / 3
        print(result)
    print(
        f"plain {seconds[0]:.2f} s, Uncertain {seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f} ×"
    )
    took, found = timed(
        lambda: fs.sensitivities(plate, plate_levels(None), fs.Maximum(), at, rtol=0.02, seed=1)
    )
    print(f"sensitivities to 2%: {took:.1f} s, {found}")


TASKS = {task.__name__: task for task in (likelihood, sensors, fit, coverage, uncertain)}

if __name__ == "__main__":
    warm_up()
    for name in sys.argv[1:] or TASKS:
        TASKS[name]()
