"""Several times, observations and rare events on several ranks."""

import json
import shutil
from pathlib import Path

import pytest
from launch import mpirun

JOB = Path(__file__).parent / "jobs/questions.py"


def test_answers_and_checkpoints_do_not_depend_on_the_ranks(tmp_path):
    names = "steps", "drift in steps", "curved"

    def run(ranks, folder):
        (tmp_path / folder).mkdir(exist_ok=True)
        return json.loads(mpirun(ranks, JOB, tmp_path / folder, *names).stdout)

    one, two = run(1, "one"), run(2, "two")
    shutil.copytree(tmp_path / "one", tmp_path / "resumed")
    resumed = run(2, "resumed")
    for name in names:
        assert two[name] == pytest.approx(one[name], rel=1e-8), name
        assert resumed[name] == pytest.approx(one[name][4:], rel=1e-12), name


def test_parts_flows_and_statistics_do_not_depend_on_the_ranks():
    job = JOB.with_name("parts.py")
    one, two = (json.loads(mpirun(ranks, job).stdout) for ranks in (1, 2))
    assert two == pytest.approx(one, rel=1e-7)


def test_fits_derivatives_and_random_parameters_do_not_depend_on_the_ranks():
    job = JOB.with_name("parameters.py")
    one, two = (json.loads(mpirun(ranks, job).stdout) for ranks in (1, 2))
    assert two["numbers"] == pytest.approx(one["numbers"], rel=1e-7)
    assert ["the model fails for conductivity=0.5001" in x for x in two["messages"]] == [True] * 2
