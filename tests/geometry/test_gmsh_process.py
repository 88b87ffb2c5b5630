import signal
import subprocess
import time

import psutil
import pytest
from launch import command, environment, mpirun

from fem_spde.geometry.domains import Polygon
from fem_spde.geometry.reading import gmsh_process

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
    child = gmsh_process._child
    TRIANGLE.mesh(0.4)
    assert gmsh_process._child is child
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
