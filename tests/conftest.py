import gc

import pytest
from hypothesis import settings
from small_scans import shrink_scans, skip_unread_biases
from threadpoolctl import threadpool_limits

import fem_spde as fs
from fem_spde.discretisation import Discretiser

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

#: The folders and files of ``-m quick``. They cover each layer, and start no MPI job.
QUICK = (
    "linalg", "solvers", "schemes", "noise", "functionals", "sampling", "test_released.py",
    "test_architecture.py", "test_mistakes.py", "test_rough.py", "test_claims.py", "test_mesh.py",
    "test_msh.py", "test_xdmf.py", "test_domains.py", "test_levels.py", "test_locate.py",
    "test_supermesh.py", "test_projection.py", "test_stopping.py", "test_statistics.py",
    "test_saved_field.py", "test_coefficients.py", "test_boundary.py",
)  # fmt: skip


def pytest_itemcollected(item):
    if item.path.name in QUICK or item.path.parent.name in QUICK:
        item.add_marker("quick")


def pytest_collection_finish():
    gc.freeze()  # collections of garbage then pass over the libraries and the thousands of tests


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """The tests already run on all cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def small_scans(monkeypatch):
    shrink_scans(monkeypatch)


@pytest.fixture
def no_unread_biases(monkeypatch):
    skip_unread_biases(monkeypatch)


@pytest.fixture
def shared_assembly(monkeypatch):
    """For one estimate under many seeds: each problem is assembled only once on each level."""
    known, assemble = {}, Discretiser.__call__

    def once(maker, level, comm):
        if (key := (id(maker.problem), id(level))) not in known:
            known[key] = assemble(maker, level, comm), level
        return known[key][0]

    monkeypatch.setattr(Discretiser, "__call__", once)


@pytest.fixture
def limits():
    """``fs.limits``, put back after the test."""
    memory, samples = fs.limits.memory, fs.limits.samples
    yield fs.limits
    fs.limits.memory, fs.limits.samples = memory, samples
