"""Real mpirun jobs."""

import json
import os
import signal
import subprocess
import time
from functools import cache
from pathlib import Path

import pytest
from launch import command, environment, mpirun

JOBS = Path(__file__).parent / "jobs"


@cache
def estimates(ranks):
    threads = {"OMP_NUM_THREADS": 2}  # of which two ranks on two cores each use one
    return json.loads(mpirun(ranks, JOBS / "estimates.py", env=threads).stdout)


def test_a_seed_gives_the_same_estimate_on_any_number_of_ranks():
    assert estimates(2) == pytest.approx(estimates(1), rel=1e-8, abs=0)


def test_no_message_exceeds_the_limit_of_a_count():
    assert mpirun(3, JOBS / "large_messages.py").stdout.count("done") == 3


def test_ranks_deal_out_tasks_and_factorisations():
    assert mpirun(3, JOBS / "shared_work.py").stdout.count("done") == 3


def test_an_error_on_one_rank_reaches_all_and_is_printed_once():
    job = mpirun(3, JOBS / "faults.py", check=False)
    expected = [
        "ZeroDivisionError: late",
        "Error: Unpicklable: 1 and 2",
        "KeyError: 'recursion'",
        "KeyError: 'closed-form'",
        "KeyError: 'low-rank'",
        "InputError: diffusion must be positive",
        "InputError: the ranks were given different levels",
        "no error",
    ]
    lines = job.stdout.splitlines()[: len(expected)]
    assert [line[: len(start)] for line, start in zip(lines, expected, strict=True)] == expected
    assert job.returncode != 0
    assert job.stderr.count("RuntimeError: the sensor is unplugged") == 1
    assert job.stderr.count("Traceback") == 1


def test_eight_ranks_share_a_cold_cache_and_leave_the_process_as_it_was(tmp_path):
    job = mpirun(8, JOBS / "small_solve.py", env={"XDG_CACHE_HOME": tmp_path})
    assert job.stdout.count("2.000000") == 8
    assert "INFO" not in job.stdout + job.stderr
    assert list(tmp_path.rglob("*.so"))


def test_a_run_works_after_one_that_was_killed_while_compiling(tmp_path):
    env = {"XDG_CACHE_HOME": tmp_path}
    script = command(None, JOBS / "small_solve.py")
    with subprocess.Popen(script, env=environment(env), start_new_session=True) as job:
        while not list(tmp_path.rglob("*.c")) and job.poll() is None:
            time.sleep(0.005)
        os.killpg(job.pid, signal.SIGKILL)
    assert len(list(tmp_path.rglob("*.c"))) > len(list(tmp_path.rglob("*.c.cached")))
    assert mpirun(2, JOBS / "small_solve.py", env=env).stdout.count("2.000000") == 2


@pytest.mark.parametrize("ranks", [None, 2])
def test_ctrl_c_stops_a_run(ranks):
    with subprocess.Popen(
        command(ranks, JOBS / "long_run.py"),
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        try:
            assert any("sampling" in line for line in job.stdout)
            job.send_signal(signal.SIGINT)
            output = job.communicate(timeout=120)[0]
        finally:
            job.terminate()
    assert job.returncode != 0
    assert ranks or "KeyboardInterrupt" in output
