"""Fields, files and faults on distributed levels. It takes a folder and sample counts."""

import pickle
import sys
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from small_scans import shrink_for_ranks
from spread_problems import CASES, HEAT, SQUARE

import fem_spde as fs
from fem_spde import discretisation
from fem_spde.assembly import distributed
from fem_spde.linalg import row_file

shrink_for_ranks(with_check=False)
sys.excepthook = lambda *error: (traceback.print_exception(*error), comm.Abort(1))
comm, folder, how = MPI.COMM_WORLD, Path(sys.argv[1]), {"tol": 1e-3, "method": "low-rank"}
discretisation.DISTRIBUTED_FROM, row_file._BLOCK_ENTRIES, distributed._WHOLE_VALUES = 40, 200, 600
level, is_last = fs.Level(SQUARE.mesh(1 / 12), 16), comm.rank == comm.size - 1

batches = []


def mean_value(values, mesh):
    batches.append(values.shape)
    return values.mean(axis=1)


def unplugged(values, mesh):
    if is_last:
        raise KeyError("unplugged")
    return values[:, 0]


def check_fields_and_files():
    field = fs.solve(HEAT, level, **how)
    if is_last:  # alone, and with no room for the factor
        memory, fs.limits.memory = fs.limits.memory, 8 * 169 * 3 * comm.size
        if comm.size > 1:
            with pytest.raises(fs.LimitError, match=r"whole factor.*\.variance, \.sample"):
                _ = field.factor
        field.save(path := folder / f"field-{comm.size}.npz")
        field.write_xdmf(folder / "field.xdmf")
        seen = field.variance, field.sample(2, seed=1), field.expectation(fs.SquaredNorm())
        assert np.array_equal(fs.GaussianField.load(path).variance, seen[0])
        copy, fs.limits.memory = pickle.loads(pickle.dumps(field)), memory
        whole = fs.GaussianField(field.mesh, field.mean, field.factor)
        again = whole.variance, whole.sample(2, seed=1), whole.expectation(fs.SquaredNorm())
        assert all(np.allclose(a, b, rtol=1e-12, atol=0) for a, b in zip(seen, again, strict=True))
        for other in copy, replace(field, error=0.0), fs.GaussianField.load(path):
            assert np.array_equal(other.factor, field.factor)

    # PETSc's ICC takes no parallel matrix, so the level stays whole. SOR does take one.
    for kind in "icc", "sor":
        PETSc.Options()["fem_spde_pc_type"] = kind
        other = fs.solve(replace(HEAT, noise=None), level, **how)
        assert np.allclose(other.mean, field.mean, rtol=0, atol=1e-7)
    del PETSc.Options()["fem_spde_pc_type"]


def check_batches_and_faults():
    fs.mc(HEAT, level, mean_value, 300, seed=1, **how)
    assert {shape[1] for shape in batches} == {169}
    assert max(batches) == (3, 169)
    with pytest.raises(KeyError, match="unplugged"):
        fs.mc(HEAT, level, unplugged, 300, **how)
    # Only one rank's patch has this corner.
    with pytest.raises(fs.InputError, match="diffusion must be positive"):
        fs.solve(replace(HEAT, diffusion=lambda x: 1.9 - x[0] - x[1]), level, **how)
    memory, fs.limits.memory = fs.limits.memory, 4.5e5 + 6e4 * comm.size
    with pytest.raises(fs.LimitError, match=r"low-rank law of 121 unknowns.*more nodes"):
        fs.solve(HEAT, level, **how)
    fs.limits.memory = memory


def estimate_with_checkpoints(samples):
    distributed._WHOLE_VALUES = 20_000  # which still cuts each batch into several parts
    functionals = [fs.Maximum(), mean_value]
    for name in "walls", "periodic":
        case = CASES[name]
        arguments = case.levels(), functionals, samples
        kept = {"checkpoint": folder / name, "seed": 1, **how}
        results = fs.mlmc(case.problem, *arguments, **kept)
        with pytest.raises(fs.InputError, match="different diffusion"):
            fs.mlmc(
                replace(case.problem, diffusion=lambda x: 0.1 + 0.01 * (x[0] > 0.8)),
                *arguments,
                **kept,
            )
        if comm.rank == 0:
            print(*(result.estimate for result in results))


def estimate_with_an_empty_rank():
    """The last rank's part is a tail of one cell's width, which has no unknowns."""
    strip = fs.Rectangle((0, 0), (12, 1)).mesh(1 / 8)
    centres = strip.points[strip.cells].mean(axis=1)
    mesh = fs.Mesh(strip.points, strip.cells[(centres[:, 0] < 1) | (centres[:, 1] < 1 / 8)])
    result = fs.mc(HEAT, fs.Level(mesh, 16), fs.SquaredNorm(), 64, seed=1, **how)
    if comm.rank == 0:
        print(result.estimate)


counts = list(map(int, sys.argv[2:]))
if is_whole_run := len(counts) == 3:  # a shorter one only leaves its checkpoints for another
    check_fields_and_files()
    check_batches_and_faults()
estimate_with_checkpoints(counts)
if is_whole_run:
    estimate_with_an_empty_rank()
