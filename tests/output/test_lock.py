import subprocess
from functools import cache
from pathlib import Path

import pytest
from launch import command, environment, mpirun

import fem_spde as fs

pytestmark = pytest.mark.usefixtures("small_scans")
HOLDER = Path(__file__).with_name("holder.py")
PROBLEM = fs.SPDE(noise=fs.WhiteNoise())
LEVELS = fs.Hierarchy(fs.Interval(0, 1), h0=1 / 4, steps0=2)


def maximum(values, mesh):
    return values.max(axis=1)


def mlmc(folder, functional=maximum, seed=1):
    return fs.mlmc(PROBLEM, LEVELS, functional, [40, 20], seed=seed, checkpoint=folder).estimate


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_second_job_is_refused_until_the_first_is_killed_even_if_its_child_lives(tmp_path):
    job, pipe = command(None, HOLDER, tmp_path, "hold"), subprocess.PIPE
    with subprocess.Popen(job, env=environment(), stdin=pipe, stdout=pipe) as first:
        assert first.stdout.readline() == b"holding\n"
        before = contents(tmp_path)
        assert mpirun(2, HOLDER, tmp_path, "try").stdout.count("in use by another job") == 2
        first.kill()
        first.wait()
        with pytest.raises(fs.InputError, match="seed"):
            mlmc(tmp_path, seed=2)
        assert contents(tmp_path) == before
        assert mlmc(tmp_path) == pytest.approx(mlmc(None), rel=1e-12)
    assert "lock" not in contents(tmp_path)


def test_a_second_call_in_the_same_process_is_refused_and_an_error_frees_the_folder(tmp_path):
    @cache  # a checkpoint tries its functional hundreds of times
    def refusal():
        with pytest.raises(fs.StorageError) as caught:
            mlmc(tmp_path)
        return caught.value

    def nested(values, mesh):
        raise refusal().with_traceback(None)

    with pytest.raises(fs.StorageError, match="in use by another job"):
        mlmc(tmp_path, nested)
    assert "lock" not in contents(tmp_path)
    assert mlmc(tmp_path) == mlmc(None)


def test_a_folder_where_no_lock_can_be_made_is_used_without(tmp_path):
    (tmp_path / "lock").symlink_to(tmp_path / "missing" / "lock")  # root ignores permissions
    assert mlmc(tmp_path) == mlmc(None)


def test_a_file_is_no_checkpoint(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fs.InputError, match="must be a folder"):
        mlmc(tmp_path / "file")
