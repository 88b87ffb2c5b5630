"""How much of a leak reaches a drinking-water well. The units are metres, days and mg/l.

dolfinx computes the groundwater's flow around a lens of clay and towards the well. A landfill leaks
into it at a rate that varies at random, from month to month and from place to place.

    python examples/plume.py
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import fem_spde as fs

parser = argparse.ArgumentParser(description="A plume in groundwater, and a well.")
parser.add_argument("--rtol", type=float, default=0.03)
parser.add_argument("--output", type=Path, default=Path("output"), metavar="DIR")
args = parser.parse_args()

LENGTH, WIDTH, POROSITY, YEAR = 300.0, 120.0, 0.25, 365.0
WELL, LANDFILL = (230.0, 50.0), (50.0, 65.0)


def bell(x, centre, radius, exp=np.exp):
    return exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / radius**2)


def darcy_flux():
    """The flux of water in m/day. The head falls by 3 m along the aquifer, and the well pumps."""
    aquifer = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (LENGTH, WIDTH)], (60, 24))
    space = (getattr(fem, "functionspace", None) or fem.FunctionSpace)(aquifer, ("Lagrange", 1))
    x, u, v = ufl.SpatialCoordinate(aquifer), ufl.TrialFunction(space), ufl.TestFunction(space)
    conductivity = 10 * (1 - 0.9 * bell(x, (140, 75), 25, ufl.exp))
    pumping = 4.0 * bell(x, WELL, 10, ufl.exp) / (np.pi * 10**2)  # 4 m³/day for each m of depth
    ends = 1e3 * ufl.conditional(abs(x[0] - LENGTH / 2) > LENGTH / 2 - 1e-6, 1, 0)  # a stiff film
    a = conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + ends * u * v * ufl.ds
    load = ends * 3 * (1 - x[0] / LENGTH) * v * ufl.ds - pumping * v * ufl.dx
    A, head = fem.assemble_matrix(fem.form(a)), fem.Function(space)
    matrix = sp.csr_matrix((A.data, A.indices, A.indptr))
    head.x.array[:] = spsolve(matrix, fem.assemble_vector(fem.form(load)).array)
    return -conductivity * ufl.grad(head)


flux = darcy_flux()
speed = ufl.sqrt(ufl.dot(flux, flux))
release = fs.Random(
    0.3, 0.15, correlation_time=60.0, spatial=fs.Matern(1.0, 30.0, 2.5), name="leak"
)
problem = fs.SPDE(
    capacity=POROSITY,
    advection=-flux,  # this is −capacity × the water's velocity
    diffusion=(0.01 + 1.5 * speed) * ufl.Identity(2) + 6.0 * ufl.outer(flux, flux) / speed,
    source=release * (lambda x: bell(x, LANDFILL, 15)),  # in mg a day, for each litre of ground
    boundary=[fs.Dirichlet(0.0, where=lambda x: x[0] < 1e-6), fs.Neumann(0.0)],
    end_time=3 * YEAR,
)
levels = fs.Hierarchy(fs.Rectangle((0, 0), (LENGTH, WIDTH)), h0=15.0)
pumped = fs.Average(where=lambda x: bell(x, WELL, 10) > np.exp(-1))
asked = [pumped, fs.Quantile(0.95, pumped)]
mean, high = fs.mlmc(problem, levels, asked, rtol=args.rtol, seed=1)
field = fs.solve(problem, levels[2])

if MPI.COMM_WORLD.rank == 0:
    print(f"at the well after three years, in mg/l: {mean.estimate:.3g} ± {mean.rmse:.1g}")
    print(f"with a chance of 95% it is below: {high.estimate:.3g} ± {high.rmse:.1g}")
    figure = field.plot(label="concentration", unit="mg/l", length_unit="m")
    for panel in figure.axes[:4]:
        panel.plot(*WELL, "o", color="cyan", markersize=4)
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "plume.png", dpi=80)
