"""What a job may use, under the files and variables that containers and SLURM leave."""

import os
import subprocess

import pytest
from launch import command, environment, mpirun

from fem_spde import machine


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Makes a node of 64 cores from the text of /proc/self/cgroup and of the groups' files."""
    for name in [*machine._LOCAL_RANKS, *(name for name in os.environ if "SLURM" in name)]:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "bound_cores", lambda pid=0: set(range(64)))

    def node(files, **variables):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", value)
        return machine.job_memory(), machine.job_cores()

    return node


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "5000000", "cpu.max": "250000 100000"},
        {
            "own": "0::/slurm/job_7/step_0/task_1",
            "slurm/job_7/memory.max": "5000000",
            "slurm/job_7/step_0/task_1/memory.max": "max",
            "slurm/job_7/step_0/cpu.max": "300000 100000",
            "slurm/job_7/cpu.max": "max 100000",
            "slurm/job_8/memory.max": "1000",
        },
        {
            "own": "5:cpu,cpuacct:/job_7\n4:memory:/uid_1/job_7/step_0\n3:pids:/other",
            "memory/uid_1/job_7/memory.limit_in_bytes": "5000000",
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/other/memory.limit_in_bytes": "1000",
            "cpu/job_7/cpu.cfs_quota_us": "300000",
            "cpu/job_7/cpu.cfs_period_us": "100000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ],
)
def test_the_limits_of_the_own_cgroup_and_of_those_above_it_hold(node, files):
    assert node(files) == (5e6, 3)


def test_slurm_states_its_limits_without_a_cgroup(node):
    assert node({}, MEM_PER_CPU="10", CPUS_ON_NODE="4") == (40 * 2**20, 4)
    assert node({}, MEM_PER_NODE="100")[0] == 100 * 2**20


@pytest.mark.parametrize(("index", "ranks"), [("0", 12), ("1", 12), ("2", 5)])
def test_srun_states_the_ranks_on_each_node(node, index, ranks):
    node({}, STEP_TASKS_PER_NODE="12(x2),5", NODEID=index)
    assert machine.announced_ranks() == ranks


def test_ranks_on_their_own_communicators_share_the_memory_under_srun(tmp_path):
    (script := tmp_path / "job.py").write_text(
        "import fem_spde as fs\n"
        "fs.solve(fs.SPDE(noise=fs.WhiteNoise()), fs.Level(fs.Interval(0, 1).mesh(1e-3), 1))"
    )
    job = {"SLURM_MEM_PER_NODE": 400, "SLURM_STEP_TASKS_PER_NODE": 64}
    assert "for the 64 ranks on this node" in mpirun(None, script, env=job, check=False).stderr


@pytest.mark.parametrize("lines", [2, 10**5])
def test_a_script_ends_quietly_when_its_reader_has_left(tmp_path, lines):
    (script := tmp_path / "job.py").write_text(
        f"import fem_spde\nfor line in range({lines}):\n    print(line)"
    )
    reader, writer = os.pipe()
    os.close(reader)
    job = subprocess.run(
        command(None, script), env=environment(), stdout=writer, stderr=subprocess.PIPE, text=True
    )
    os.close(writer)
    assert job.stderr == ""


def test_another_broken_pipe_is_an_exception_as_in_plain_python():
    reader, writer = os.pipe()
    os.close(reader)
    with pytest.raises(BrokenPipeError):
        os.write(writer, b"lost")
    os.close(writer)
