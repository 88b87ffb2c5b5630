import contextlib
import logging
import os
import pty
import subprocess
import termios
from concurrent.futures import ThreadPoolExecutor

import pytest
from launch import command, environment, mpirun

import fem_spde as fs

SIZE, NO_SIZE = (24, 100), (0, 0)  # the lines and columns that a terminal reports
SLOW_JOB = """
import time
import fem_spde as fs

def slow(values, mesh):
    time.sleep(0.1)
    return values.max(axis=1)

level = fs.Level(fs.Interval(0, 1).mesh(0.5), 1)
fs.mc(fs.SPDE(noise=fs.Modes([1])), level, slow, 4096 * 20)
"""


UNFORESEEN_JOB = """
import time
import fem_spde as fs

def slow(x, calls=[]):
    time.sleep(0 if calls else 5)
    calls.append(x)
    return x[0]

fs.solve(fs.SPDE(source=slow), fs.Interval(0, 1).mesh(0.5))
"""


def on_a_terminal(ranks, script, size=SIZE):
    """What a job writes to stderr if that is a terminal."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, size)
    with subprocess.Popen(
        command(ranks, script), env=environment(), stdin=subprocess.DEVNULL, stderr=theirs
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # the terminal closes with the job
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    return shown


def test_bars_and_clocks_show_on_a_terminal_and_not_in_a_pipe(tmp_path):
    (slow := tmp_path / "slow.py").write_text(SLOW_JOB)
    (unforeseen := tmp_path / "unforeseen.py").write_text(UNFORESEEN_JOB)
    with ThreadPoolExecutor(3) as pool:  # since the jobs mostly sleep
        clock = pool.submit(on_a_terminal, None, unforeseen)
        pipes = pool.map(mpirun, [None, 2], [slow] * 2)
        bars = pool.map(on_a_terminal, [None, 2, None], [slow] * 3, [SIZE, SIZE, NO_SIZE])
    assert b"assembling on 3 vertices [00:" in clock.result()
    assert ["sampling" in job.stderr for job in pipes] == [False] * 2
    assert [b"sampling level 0" in shown for shown in bars] == [True] * 3


def test_long_work_is_announced_with_its_time_before_it_starts(caplog, monkeypatch):
    class Started(Exception):
        pass

    def stop(*arguments):
        raise Started

    monkeypatch.setattr("fem_spde.moments.closed_form.solve", stop)
    with caplog.at_level(logging.INFO, "fem_spde"), pytest.raises(Started):
        fs.solve(fs.SPDE(noise=fs.WhiteNoise()), fs.Interval(0, 1).mesh(1 / 3001))
    assert caplog.messages == ["computing the law of 3000 unknowns in closed form: about 40 s"]


def test_long_sampling_is_announced_to_the_logger(caplog):
    level = fs.Level(fs.Interval(0, 1).mesh(0.25))
    with caplog.at_level(logging.INFO, "fem_spde"), pytest.warns(fs.AccuracyWarning, match="time"):
        fs.mc(fs.SPDE(noise=fs.Modes([1])), level, fs.Maximum(), 10**9, time_budget=0.5)
    assert any(line.startswith("sampling level 0: about") for line in caplog.messages)
