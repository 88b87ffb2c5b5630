import contextlib
import logging
import os
import pty
import subprocess
import termios

import pytest
from launch import command, environment, mpirun

import fem_spde as fs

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


def on_a_terminal(ranks, script, size=(24, 100)):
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


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_bar_shows_on_a_terminal_and_not_in_a_pipe(ranks, tmp_path):
    (script := tmp_path / "job.py").write_text(SLOW_JOB)
    assert "sampling" not in mpirun(ranks, script).stderr
    assert b"sampling level 0" in on_a_terminal(ranks, script)


def test_a_bar_shows_on_a_terminal_that_reports_no_size(tmp_path):
    (script := tmp_path / "job.py").write_text(SLOW_JOB)
    assert b"sampling level 0" in on_a_terminal(None, script, (0, 0))


def test_work_that_turns_out_to_be_long_gets_a_line_with_a_clock(tmp_path):
    (script := tmp_path / "job.py").write_text(UNFORESEEN_JOB)
    assert b"assembling on 3 vertices [00:" in on_a_terminal(None, script)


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
