"""The cache of compiled forms, as cleaners and file systems leave it."""

import pytest
from launch import mpirun

from fem_spde.jit import Kernel

JOB = """
import errno, fcntl, sys
import fem_spde as fs

def no_locks(*arguments):
    raise OSError(errno.ENOSYS, "as on Lustre without its flock option")

if sys.argv[1:]:
    fcntl.flock = no_locks
level = fs.Level(fs.Interval(0, 1).mesh(0.25), 1)
field = fs.solve(fs.SPDE(source=2.0, boundary=[fs.Neumann()]), level)
print(field.expectation(fs.Integral(lambda u: u)))
"""


@pytest.fixture
def heat(tmp_path):
    (script := tmp_path / "job.py").write_text(JOB)

    def heat(ranks=None, *arguments):
        job = mpirun(ranks, script, *arguments, env={"XDG_CACHE_HOME": tmp_path})
        return float(job.stdout.split()[0][:12])

    return heat


def test_a_cache_heals_when_its_libraries_are_removed_or_emptied(heat, tmp_path):
    assert heat() == pytest.approx(2)
    for damage in (lambda path: path.unlink()), (lambda path: path.write_bytes(b"")):
        libraries = list(tmp_path.rglob("*.so"))
        assert libraries
        for library in libraries:
            damage(library)
        assert heat() == pytest.approx(2)


def test_a_kernel_of_any_name_is_rebuilt_when_its_library_is_gone(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (source := tmp_path / "new_one.c").write_text("int seven(void) { return 7; }")
    (notes := tmp_path / "fenics" / "fem_spde" / "notes.txt").parent.mkdir(parents=True)
    notes.touch()
    for _ in range(2):
        assert Kernel(source, "int seven(void);", is_right=lambda: True).lib.seven() == 7
        (library,) = tmp_path.rglob("new_one_*.so")
        library.unlink()
    assert notes.exists()


def test_without_locks_each_rank_compiles_for_itself(heat, tmp_path):
    assert heat(2, "no locks") == pytest.approx(2)
    assert not list(tmp_path.rglob("*.so"))
