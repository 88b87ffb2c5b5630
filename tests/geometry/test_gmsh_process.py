import signal
import socket
import subprocess
import time
from functools import partial

import numpy as np
import psutil
import pytest
from launch import command, environment, mpirun

from fem_spde.geometry.domains import Polygon
from fem_spde.geometry.reading import gmsh_process
from fem_spde.machine import bound_cores

TRIANGLE = Polygon([(0, 0), (1, 0), (0, 1)])


def wait_until(condition):
    """The time limit only turns a hang into a failure."""
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_one_child_serves_all_requests_and_is_replaced_when_it_dies():
    TRIANGLE.mesh(0.5)
    child = gmsh_process._server.child
    TRIANGLE.mesh(0.4)
    assert gmsh_process._server.child is child
    child.process.kill()
    child.process.wait()
    assert TRIANGLE.mesh(0.5).measure == pytest.approx(0.5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_busy_child_ends_with_an_interrupt_or_with_its_parent(number, tmp_path):
    started, shape, script = tmp_path / "started", tmp_path / "slow.geo", tmp_path / "job.py"
    shape.write_text(f'Printf("yes") > "{started}";\nSleep 1000;\n')
    script.write_text(f"""
import signal, sys
from fem_spde.geometry.mesh import Mesh
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    Mesh.read({str(shape)!r})
except KeyboardInterrupt:
    sys.stdin.read()
""")
    with subprocess.Popen(command(None, script), env=environment(), stdin=subprocess.PIPE) as job:
        try:
            wait_until(started.exists)
            children = psutil.Process(job.pid).children()
            (child,) = (each for each in children if "gmsh_child" in " ".join(each.cmdline()))
            job.send_signal(number)
            wait_until(lambda: has_ended(child))
        except BaseException:
            job.kill()
            raise


def test_ranks_mesh_alone_and_alike_and_their_processes_stay_untouched(tmp_path):
    for name in ".gmshrc", ".gmsh-options":
        (tmp_path / name).write_text("Mesh.RecombineAll = 1;\n")
    script = tmp_path / "job.py"
    script.write_text("""
import signal, sys
from fem_spde.geometry.domains import Polygon
from mpi4py import MPI

handler = signal.getsignal(signal.SIGINT)
domain = Polygon([(0, 0), (1, 0), (0, 1)])
if MPI.COMM_WORLD.rank == 0:
    domain.mesh(0.3)
mesh = domain.mesh(0.1)
assert len(set(MPI.COMM_WORLD.allgather(mesh.points.tobytes()))) == 1
assert "gmsh" not in sys.modules and signal.getsignal(signal.SIGINT) is handler
if MPI.COMM_WORLD.rank == 0:
    print(mesh)
""")
    assert mpirun(2, script, env={"GMSH_HOME": tmp_path}).stdout == f"{TRIANGLE.mesh(0.1)}\n"


@pytest.fixture
def ahead():
    """Starts on meshes of the triangle, and gives the process that makes them."""

    def start(*sizes):
        assert TRIANGLE._mesh_ahead(sizes, bound_cores())
        return gmsh_process._ahead

    yield start
    gmsh_process.stop_ahead()


def test_meshes_made_ahead_are_the_same(ahead, request):
    request.addfinalizer(partial(socket.setdefaulttimeout, socket.getdefaulttimeout()))
    socket.setdefaulttimeout(1e-6)  # the user's, which is not meant for our sockets
    sizes = 1 / 70, 1 / 80, 1 / 90
    plain = [TRIANGLE.mesh(h) for h in sizes]
    fork = ahead(*sizes[:2])
    assert ahead(*sizes) is fork
    fork.finishes = lambda: True  # however busy the machine is
    for left, (h, mesh) in zip((2, 1, 0), zip(sizes, plain, strict=True), strict=True):
        again = TRIANGLE.mesh(h)
        assert np.array_equal(again.points, mesh.points)
        assert np.array_equal(again.cells, mesh.cells)
        assert gmsh_process._ahead is fork
        assert len(fork.requests) == left


def test_only_the_next_mesh_is_begun_if_it_is_large(ahead):
    assert len(ahead(1 / 10, 1 / 100, 1 / 200, 1 / 600).requests) == 2
    assert len(ahead(1 / 600, 1 / 700).requests) == 1


def test_work_ahead_that_is_not_wanted_ends(ahead):
    abandoned, fork = ahead(1 / 400), ahead(1 / 300)
    gmsh_process.stop_ahead()
    wait_until(lambda: has_ended(abandoned.process) and has_ended(fork.process))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_mesh_is_made_anew_if_the_work_ahead_dies_or_gets_no_time(ahead, number):
    ahead(1 / 150).process.send_signal(number)
    assert TRIANGLE.mesh(1 / 150).measure == pytest.approx(0.5)
    assert gmsh_process._ahead is None


def test_work_ahead_ends_with_a_program_that_is_killed(tmp_path):
    script = tmp_path / "job.py"
    script.write_text("""
import os, signal
from fem_spde.geometry.domains import Polygon
from fem_spde.geometry.reading import gmsh_process
Polygon([(0, 0), (1, 0), (0, 1)])._mesh_ahead([1 / 300], os.sched_getaffinity(0))
print(gmsh_process._ahead.process.pid, flush=True)
input()
os.kill(os.getpid(), signal.SIGKILL)
""")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command(None, script), env=environment(), **pipes) as job:
        fork = psutil.Process(int(job.stdout.readline()))
        job.communicate(b"\n")
    wait_until(lambda: has_ended(fork))
