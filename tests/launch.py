"""Starts real mpirun jobs and plain processes from a test process that has initialised MPI."""

import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_INHERITED_PATH = list(filter(None, [os.environ.get("PYTHONPATH")]))


def environment(extra=None):
    """This process's environment, less the variables that would tie a child to its MPI job."""
    inherited = ("OMPI_", "PMIX_", "PMI_", "ORTE_", "PRTE_", "HYDRA_")
    env = {key: value for key, value in os.environ.items() if not key.startswith(inherited)}
    return env | {
        "PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), *_INHERITED_PATH]),
        "OMP_NUM_THREADS": "1",  # the tests already run on all cores
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "5",
        "OMPI_MCA_btl": "^tcp",
        **{key: str(value) for key, value in (extra or {}).items()},
    }


def command(ranks, script, *args):
    """The command line of a job. With ``ranks=None`` there is no mpirun."""
    launcher = [] if ranks is None else ["mpirun", "-n", str(ranks)]
    return [*launcher, sys.executable, str(script), *map(str, args)]


@contextmanager
def on_this_workers_cores():
    """Keep the processes that start in this block to one pytest worker's share of the cores.

    A rank that polls for another then hands it the core. If the two were on different cores, it
    would poll for as long as another worker's test keeps its partner from running.
    """
    if not hasattr(os, "sched_setaffinity"):  # macOS
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    shares = min(int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1")), len(cores))
    os.sched_setaffinity(0, cores[worker % shares :: shares])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def mpirun(ranks, script, *args, env=None, check=True, cwd=None):
    """Run a script to its end. The time limit only turns a hang into a failure."""
    with (
        on_this_workers_cores() if (ranks or 1) > 1 else nullcontext(),
        subprocess.Popen(
            command(ranks, script, *args),
            env=environment(env),
            cwd=cwd,
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as job,
    ):
        try:
            stdout, stderr = job.communicate(timeout=600)
        finally:
            job.terminate()
    assert not check or job.returncode == 0, stdout + stderr
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)
