"""Materials, measured data, periodic walls, inner values and strong flows, with closed answers."""

import math
from dataclasses import replace

import numpy as np

import fem_spde as fs

from .answers import series
from .cases import REAL, family


def _on_mesh(draw, problem, mesh, quantity, answer, rmse):
    options = draw.options(methods=("auto", "auto", "low-rank"))
    levels = fs.Hierarchy(mesh, steps0=16 if draw.has_steps else None, degree=draw.degree)
    most = {1: 6, 2: 5, 3: 4}[mesh.dim]
    return draw.case(problem, levels, quantity, answer, rmse, max_levels=most, **options)


def _layered(u, cut):
    """The unit box, with the groups 1 and 2 on either side of x = cut and the joint between."""
    mesh = u.box().mesh(u.length / (4 if u.dim < 3 else 2))
    points, x = mesh.points.copy(), mesh.points[:, 0] / u.length
    points[:, 0] = u.length * np.interp(x, [0, 0.5, 1], [0, cut, 1])
    is_first = x[mesh.cells].mean(axis=1) < 0.5
    groups = [fs.Group("", 1 + k, u.dim, mesh.cells[is_first != k]) for k in (0, 1)]
    on_joint = np.isclose(x[mesh.cells[is_first]], 0.5)
    has_facet = on_joint.sum(axis=1) == u.dim
    facets = mesh.cells[is_first][has_facet][on_joint[has_facet]].reshape(-1, u.dim)
    return fs.Mesh(points, mesh.cells, [*groups, fs.Group("joint", 3, u.dim - 1, facets)])


@family(REAL, dims=(1, 2, 1, 3, 1, 2))
def stored_heat(draw, u):
    """Insulated, the heat ∫ m X is its start, plus the source, plus the noise's integral."""
    cut, m, a = draw.uniform(0.3, 0.7), draw.log_uniform(2, 100), draw.log_uniform(0.3, 30)
    start, heat, g = draw.uniform(0.3, 1, 3)
    problem = replace(
        u.spde(noise=u.modes([lambda x: 2 * g * x[0]]), boundary=[u.neumann(0.0)]),
        capacity={1: m, 2: 1.0},
        diffusion={k: value * u.length**2 / u.time for k, value in ((1, a), (2, 0.2))},
        source={1: 0.0, 2: heat * u.state / u.time},
        initial={1: start * u.state / m, 2: 0.0},
    )

    def squared_heat(values, mesh):
        weights = np.where(mesh.points[mesh.cells, 0].mean(axis=1) < cut * u.length, m, 1.0)
        return (values[:, mesh.cells].mean(axis=2) @ (weights * mesh.volumes) / mesh.measure) ** 2

    answer = (start * cut + heat * (1 - cut)) ** 2 + g**2
    quantity = fs.Functional(squared_heat), u.state**2
    return _on_mesh(draw, problem, _layered(u, cut), quantity, answer, draw.share() * answer)


@family(REAL, dims=(1, 2, 1, 2))
def cooled_joint(draw, u):
    """A value on an inner face leaves the sine of each side to itself."""
    cut, a = draw.uniform(0.4, 0.6), draw.uniform(0.01, 0.05)
    ends = u.dirichlet(0.0, where=lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-6)
    walls = [*[u.neumann(0.0)] * (u.dim > 1), ends, fs.Dirichlet(0.0, where="joint")]
    mode = u.modes([lambda x: np.sin(np.pi * x[0] / cut) * (x[0] < cut)])
    answer = cut / 2 * series.saturation(2 * a * (np.pi / cut) ** 2)
    problem = u.spde(diffusion=a, noise=mode, boundary=walls)
    return _on_mesh(
        draw, problem, _layered(u, cut), u.squared_norm(), answer, draw.share() * answer
    )


@family(REAL, dims=(2, 1, 2, 1, 2, 2))
def wave_on_a_torus(draw, u):
    """A Fourier mode travels with measured currents and decays under a tensor."""
    d, k = u.dim, 2 * np.pi * np.array([1, draw.pick(-1, 0, 1)])[: u.dim]
    a = (draw.uniform(0.01, 0.03) * np.array([[1, 0.3], [0.3, 0.5]]))[:d, :d]
    v, point, grid = draw.uniform(-0.3, 0.3, d), draw.point(), u.box().mesh(u.length / 3)
    problem = replace(
        u.spde(
            initial=lambda x: np.sin(k @ x[:d]),
            noise=u.modes([lambda x: np.sin(k @ x[:d]), lambda x: np.cos(k @ x[:d])]),
        ),
        diffusion=a * u.length**2 / u.time,
        advection=fs.MeshData(grid, np.tile(-v * u.length / u.time, (len(grid.points), 1))),
        boundary=[fs.Periodic(u.length * shift) for shift in np.eye(d)],
    )
    rate = k @ a @ k
    answer = (math.exp(-rate) * math.sin(k @ (point - v))) ** 2 + series.saturation(2 * rate)
    quantity = u.function_of(u.point_value(point), np.square)
    return _on_mesh(
        draw, problem, u.box().mesh(u.length / 5), quantity, answer, draw.share() * answer
    )


@family(REAL, dims=(2, 2, 2))
def stretched_noise(draw, u):
    """The integral over an insulated box has the variance ∬ q, by Gauss's rule over the offsets."""
    lengths, angle = draw.uniform([0.5, 0.15], [1, 0.3]), draw.uniform(0, np.pi)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    s = np.append(nodes - 1, nodes + 1) / 2
    weights, (x, y) = np.tile(weights, 2) / 2 * (1 - abs(s)), np.meshgrid(s, s)
    turned = (x + 1j * y) * np.exp(-1j * angle)
    distances = np.hypot(turned.real / lengths[0], turned.imag / lengths[1])
    answer = weights @ series.matern(distances, 1.0, 2.5) @ weights
    noise = fs.Matern(u.state**2, tuple(u.length * lengths), 2.5, angle)
    problem = u.spde(diffusion=0.1, noise=noise, boundary=[u.neumann(0.0)])
    integral, unit = u.integral()
    quantity = u.function_of((integral, unit), np.square)
    return draw.on_hierarchy(problem, quantity, answer, draw.share() * answer)


@family(REAL, dims=(1, 1, 1, 2, 1, 1))
def strong_flow(draw, u):
    """Without diffusion, a point has the source and the noise since the flow's entry."""
    speed, x = draw.uniform(1, 2), draw.uniform(0.3, 0.8)
    ends = u.dirichlet(0.0, where=lambda x: np.abs(x[0] - 0.5) > 0.5 - 1e-6)
    problem = u.spde(
        diffusion=1e-6,
        advection=-speed,
        source=1.0,
        noise=u.modes([1.0]),
        boundary=[*[u.neumann(0.0)] * (u.dim > 1), ends],
    )
    answer = (x / speed) ** 2 + x / speed
    quantity = u.function_of(u.point_value([x, 0.4][: u.dim]), np.square)
    levels, options = (
        fs.Hierarchy(u.box(), u.length / 6, degree=draw.degree),
        draw.options(methods=("auto",)),
    )
    return draw.case(
        problem, levels, quantity, answer, 2 * draw.share() * answer, max_levels=6, **options
    )
