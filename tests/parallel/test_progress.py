import contextlib
import os
import pty
import subprocess
import termios

import pytest
from launch import command, environment, mpirun

SLOW_JOB = """
import time
import fem_spde as fs

def slow(values, mesh):
    time.sleep(0.1)
    return values.max(axis=1)

level = fs.Level(fs.Interval(0, 1).mesh(0.5), 1)
fs.mc(fs.SPDE(noise=fs.Modes([1])), level, slow, 4096 * 20)
"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_bar_shows_on_a_terminal_and_not_in_a_pipe(ranks, tmp_path):
    script = tmp_path / "job.py"
    script.write_text(SLOW_JOB)
    assert "sampling" not in mpirun(ranks, script).stderr

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with subprocess.Popen(
        command(ranks, script), env=environment(), stdin=subprocess.DEVNULL, stderr=theirs
    ):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # the terminal closes with the job
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert b"sampling level 0" in shown
