"""The seeded calls of ``sweep.py``. Each has a plain twin, with constant coefficients and no flow.

A seed picks the call, the mesh, the noise, and one to three features from ``FEATURES``. A feature
is a function that gives some arguments of ``SPDE``. The twin has the same call, mesh and noise.
"""

import math
import random
from dataclasses import dataclass, replace

import numpy as np
import ufl

import fem_spde as fs

CALLS = ("solve", "solve_history", "sample_paths", "mlmc")
#: Cells along an edge, which give 300 to 20,000 unknowns.
CELLS = {
    1: (400, 500, 1000, 2000, 5000, 10_000, 20_000),
    2: (20, 24, 32, 40, 48, 64, 80, 100, 140),
    3: (8, 8, 10, 12, 12, 16, 20, 28),
}
# A law under white or rough noise is dense, so the twin alone takes minutes on a finer mesh.
# The second number is for a flow that changes, under which it takes hundreds of dense steps.
MOST_DENSE_UNKNOWNS = 1100, 520


def bell(x):
    return np.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2 / 4 + (x[2] - 0.3) ** 2 / 4) / 0.02)


def gaussian_kernel(x, y):
    return np.exp(-((x - y) ** 2).sum(axis=0) / 0.5)


NOISES = {
    "none": None,
    "one mode": fs.Modes([1.0]),
    "two modes": fs.Modes([bell, lambda x: np.sin(np.pi * x[0])]),
    "Matern 1.5": fs.Matern(1.0, 0.5, 1.5),
    "Matern 2.5": fs.Matern(1.0, 0.5, 2.5),
    "Kernel": fs.Kernel(gaussian_kernel),
    "Matern 0.5": fs.Matern(1.0, 0.2, 0.5),
    "white": fs.WhiteNoise(),
}
ROUGH_NOISES = ("Matern 0.5", "white")
KERNELS = ("Matern 1.5", "Matern 2.5", "Kernel", "Matern 0.5")


def unit_box(dim):
    return (fs.Interval(0, 1), fs.Rectangle((0, 0), (1, 1)), fs.Box((0, 0, 0), (1, 1, 1)))[dim - 1]


def two_materials(dim, cells):
    """The unit box with the group "steel" for x < 1/2, and "foam" for the rest."""
    mesh = unit_box(dim).mesh(1 / cells)
    is_steel = mesh.points[mesh.cells, 0].mean(axis=1) < 0.5
    steel = fs.Group("steel", 1, dim, mesh.cells[is_steel])
    return fs.Mesh(
        mesh.points, mesh.cells, [steel, fs.Group("foam", 2, dim, mesh.cells[~is_steel])]
    )


def survey_mesh(dim):
    """A mesh for measured data, which is nested with no level."""
    return unit_box(dim).mesh(1 / (101, 31, 11)[dim - 1])


def on_left(x):
    return x[0] < 1e-6


def along_x(job, speed):
    return (-speed, *[0.0] * (job.dim - 1))


def materials(job):
    return {
        "diffusion": {"steel": job.diffusion, "foam": job.diffusion / 100},
        "capacity": {"steel": 4.0, "foam": 0.5},
        "source": {"steel": 10.0, "foam": 0.0},
    }


def functions_by_material(job):
    return {
        "diffusion": {"steel": job.diffusion, "foam": lambda x: job.diffusion * (0.1 + x[0])},
        "source": {"steel": bell, "foam": 0.0},
    }


def interface_as_function(job):
    return {"diffusion": lambda x: job.diffusion * np.where(x[0] < 0.3, 1.0, 0.1)}


def smooth_functions(job):
    return {
        "diffusion": lambda x: job.diffusion * (1 + x[0] / 2),
        "reaction": lambda x: -x[0],
        "source": bell,
    }


def tensor(job):
    return {"diffusion": job.diffusion * (0.1 * np.eye(job.dim) + 0.5)}


def tensor_function(job):
    def layered(x):
        return job.diffusion * (np.eye(job.dim)[:, :, None] + 0.5 * x[0])

    return {"diffusion": layered if job.dim > 1 else lambda x: job.diffusion * (1 + x[0])}


def mesh_data_at_vertices(job):
    mesh = survey_mesh(job.dim)
    values = np.random.default_rng(job.seed).lognormal(0, 0.5, len(mesh.points))
    return {"diffusion": fs.MeshData(mesh, job.diffusion * values)}


def mesh_data_on_cells(job):
    mesh = survey_mesh(job.dim)
    values = np.random.default_rng(job.seed).exponential(1.0, len(mesh.cells))
    return {"source": fs.MeshData(mesh, values)}


def darcy_flow(job):
    """A flow and Scheidegger's dispersion tensor in UFL, from a head on another mesh."""
    walls = [fs.Neumann(), fs.Dirichlet(1.0, on_left), fs.Dirichlet(0.0, lambda x: x[0] > 1 - 1e-6)]
    walls = walls[job.dim == 1 :]  # a rod has no other walls
    steady = fs.SPDE(diffusion=lambda x: 1 + bell(x), end_time=math.inf, boundary=walls)
    head = fs.solve(steady, survey_mesh(job.dim), progress=False).to_dolfinx()
    flux = -job.diffusion * 5 * ufl.grad(head)
    speed = ufl.sqrt(ufl.dot(flux, flux))
    dispersion = 0.1 * speed * ufl.Identity(job.dim) + 0.2 * ufl.outer(flux, flux) / speed
    return {"advection": -flux, "diffusion": dispersion if job.dim > 1 else 0.3 * speed}


def mild_flow(job):
    stable = math.sqrt(10 * job.diffusion / job.end_time) if job.steps else math.inf
    return {"advection": along_x(job, min(5 * job.diffusion, stable))}


def fast_flow(job):
    return {"advection": along_x(job, 50 * job.diffusion)}


def swirl(job):
    def turning(x):
        return 10 * job.diffusion * np.array([x[1] - 0.5, 0.5 - x[0], 0 * x[2]])[: job.dim]

    return {"advection": turning}


def tide(job):
    def back_and_forth(x, t):
        return along_x(job, 5 * job.diffusion * math.sin(2 * math.pi * t / job.end_time))

    return {"advection": back_and_forth}


def periodic_walls(job):
    return {"boundary": [fs.Periodic(np.eye(job.dim)[0])], "reaction": -1.0}


def cooled_walls(job):
    return {"boundary": [fs.Robin(10.0, 20.0), fs.Neumann(1.0, on_left)], "initial": 20.0}


def switched_source(job):
    return {"source": lambda x, t: 10 * bell(x) * (t % (job.end_time / 4) < job.end_time / 10)}


def daily_cycles(job):
    def air(x, t):
        return 20 + 5 * np.sin(2 * np.pi * 30 * t / job.end_time)

    return {"boundary": [fs.Robin(10.0, air)]}


def logged_wall(job):
    """A month of hourly readings."""
    times = np.linspace(0, job.end_time, 721)
    values = np.random.default_rng(job.seed).normal(size=len(times)).cumsum().round(1)
    return {"boundary": [fs.Dirichlet(lambda x, t: np.interp(t, times, values), on_left)]}


def logged_source(job):
    """A year of daily totals."""
    rain = np.random.default_rng(job.seed).normal(size=366).clip(min=0)
    return {"source": lambda x, t: rain[int(365 * t / job.end_time)] * (1 + x[0])}


def fading_noise(job):
    return {"noise_scale": lambda t: math.exp(-t / job.end_time)}


def random_start(job):
    return {"initial": bell, "initial_covariance": fs.Modes([bell])}


def random_air(job):
    air = fs.Random(20.0, 5.0, min(job.end_time, 1.0) / 10)
    return {"boundary": [fs.Robin(10.0, air), fs.Dirichlet(air, on_left)]}


def two_random_powers(job):
    powers = fs.Random(10.0, 2.0, 0.01), fs.Random(0.0, 1.0, math.inf)
    return {"source": dict(zip(("steel", "foam"), powers, strict=True))}


def random_patches(job):
    return {"source": fs.Random(1.0, 1.0, 0.1, spatial=fs.Matern(1.0, 0.5, 2.5))}


def white_flux(job):
    return {"boundary": [fs.Neumann(0.0, on_left, noise=fs.Modes([1.0])), fs.Robin(10.0)]}


def logged_weather(job):
    """A month of hourly readings as the mean of random air, from a settled start."""
    times = np.linspace(0, min(job.end_time, 10.0), 721)
    log = fs.TimeSeries(times, np.random.default_rng(job.seed).normal(size=721).cumsum())
    air = fs.Random(log if job.end_time < math.inf else 0.0, 2.0, times[24])
    return {"boundary": [fs.Robin(10.0, air)], "initial": "stationary"}


def switched_fan(job):
    fan = fs.TimeSeries([0.0, 0.03, 0.06], [2.0, 20.0, 5.0], hold=True)
    return {"boundary": [fs.Robin(fan if job.end_time < math.inf else 5.0, 20.0)]}


def joint_in_a_cylinder(job):
    coarsest = job.cells // 4 if job.call == "mlmc" else job.cells
    place = coarsest // 2 / coarsest  # a mesh line of all levels
    joint = fs.Contact(1.0, lambda x: abs(x[0] - place) < 1e-6)
    return {"boundary": [fs.Robin(10.0), joint], "axisymmetric": job.dim < 3}


#: From this seed on, a job has no steps, and one of these features beside a material or a flow.
FIRST_WITH_INPUTS = 204
INPUTS = (
    random_air, two_random_powers, random_patches, white_flux, logged_weather, switched_fan,
    joint_in_a_cylinder,
)  # fmt: skip
#: A call takes at most one feature of each row.
FEATURES = (
    (materials, functions_by_material, interface_as_function, smooth_functions, tensor,
     tensor_function, mesh_data_at_vertices, mesh_data_on_cells),
    (mild_flow, mild_flow, fast_flow, swirl, darcy_flow, tide),
    (switched_source, daily_cycles, logged_wall, logged_source, fading_noise),
    (periodic_walls, cooled_walls, random_start),
)  # fmt: skip
IN_TIME = (tide, *FEATURES[2])


@dataclass(frozen=True)
class Job:
    """One call of the sweep."""

    seed: int
    call: str
    dim: int
    cells: int
    steps: int | None
    noise: str
    diffusion: float
    end_time: float
    tol: float | None
    features: tuple

    @classmethod
    def of(cls, seed):
        """The job of a seed. Twelve seeds in a row have each call in each dimension."""
        chance, call, dim = random.Random(seed), CALLS[seed % 4], seed % 3 + 1
        noise, rows = chance.choice(list(NOISES)), chance.sample(FEATURES, chance.randint(1, 3))
        features = tuple(chance.choice(row) for row in rows)
        if has_inputs := seed >= FIRST_WITH_INPUTS:
            feature = INPUTS[seed % len(INPUTS)]
            others = [tensor, materials, *[mild_flow] * (feature is not joint_in_a_cylinder)]
            features = (*chance.sample(others, chance.randint(0, 1)), feature)
        if tide in features and noise in ROUGH_NOISES and call == "solve_history":
            noise = "Matern 2.5"  # a dense history under a flow that changes takes many minutes
        # Euler's steps take a flow explicitly, and refuse it unless they are short.
        is_mild = not set(features) & set(FEATURES[1]) - {mild_flow}
        steps = chance.choice([None, None, None, 160 if is_mild and not has_inputs else None])
        is_dense = noise in ROUGH_NOISES and (steps or call != "sample_paths")
        most = MOST_DENSE_UNKNOWNS[tide in features] if is_dense else math.inf
        sizes = [n for n in CELLS[dim] if n**dim <= most]
        may_settle = not (steps or call == "sample_paths" or set(features) & set(IN_TIME))
        job = cls(
            seed, call, dim, chance.choice(sizes), steps, noise,
            diffusion=chance.choice([1.0, 0.1, 0.1, 0.01]),
            end_time=chance.choice([1.0, 1.0, 10.0, math.inf if may_settle else 0.1]),
            tol=chance.choice([None, 1e-3, 1e-4]), features=features,
        )  # fmt: skip
        # In a solid, a kernel has so high a rank that the twin alone takes minutes at 1e-4.
        return replace(job, tol=1e-2) if dim == 3 and noise in KERNELS else job

    def __str__(self):
        features = " + ".join(feature.__name__ for feature in self.features)
        return (
            f"{self.call}, {self.cells}^{self.dim} cells, {self.steps or 'no'} steps, "
            f"noise {self.noise}, a={self.diffusion:g}, T={self.end_time:g}, tol={self.tol}: "
            f"{features}"
        )

    def problem(self, is_twin):
        arguments = {"diffusion": self.diffusion, "source": 1.0, "end_time": self.end_time}
        for feature in () if is_twin else self.features:
            arguments |= feature(self)
        return fs.SPDE(noise=NOISES[self.noise], **arguments)

    def prepared(self, is_twin):
        """The call, ready to be timed. Its meshes are new, so nothing is known of them yet."""
        problem, coarsenings = self.problem(is_twin), (4, 2, 1) if self.call == "mlmc" else (1,)
        levels = [
            fs.Level(two_materials(self.dim, self.cells // k), self.steps and self.steps // k**2)
            for k in coarsenings
        ]
        times = min(self.end_time, 10.0) * np.arange(1, 11) / 10
        if self.call == "solve":
            return lambda: fs.solve(problem, levels[0], tol=self.tol, progress=False)
        if self.call == "solve_history":
            return lambda: fs.solve_history(problem, levels[0], times, tol=self.tol, progress=False)
        if self.call == "sample_paths":
            return lambda: fs.sample_paths(
                problem, levels[0], 10, 1, times=times, tol=self.tol, progress=False
            )
        return lambda: fs.mlmc(problem, levels, fs.SquaredNorm(), rtol=0.05, seed=1, progress=False)
