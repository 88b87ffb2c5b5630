"""A slice of benchmarks/calibration.py: a problem of each smooth family and every fourth hard."""

import pytest
from calibration_problems import FAMILIES, SMOOTH, judge
from calibration_problems.cases import QUESTIONS, RANDOM_INPUTS, ROUGH, is_on_hierarchy

SMOOTH_ONES = [
    f"{name}-0" for name, family in FAMILIES.items() if family.kind in (SMOOTH, QUESTIONS)
]
#: The first problems of these families take five times as long as their second ones.
SEEDS = dict.fromkeys(["gusts", "fast_source", "cold_skin", "patch_by_where"], 1)
HARD_ONES = [
    f"{name}-{SEEDS.get(name, 0)}"
    for name, family in FAMILIES.items()
    if SMOOTH < family.kind < ROUGH
][::4]
NEVER_STEPPED = [f"{name}-0" for name, family in FAMILIES.items() if family.kind >= RANDOM_INPUTS]


@pytest.mark.parametrize("name", SMOOTH_ONES + NEVER_STEPPED)
def test_a_smooth_problem_is_right_with_no_warning(name):
    outcome = judge(name)
    assert outcome.verdict == "right", f"{outcome.flag}\n{outcome.details}"


@pytest.mark.parametrize("name", HARD_ONES)
def test_a_hard_problem_is_right_or_flagged(name):
    outcome = judge(name)
    assert outcome.verdict != "wrong", f"off by {outcome.error:.1f} × rmse\n{outcome.details}"


@pytest.mark.parametrize("name", [name for name in SMOOTH_ONES if is_on_hierarchy(name)])
def test_without_steps_a_smooth_problem_is_right_with_no_warning(name):
    outcome = judge(name, has_steps=False)
    assert outcome.verdict == "right", f"{outcome.flag}\n{outcome.details}"


@pytest.mark.parametrize("name", [name for name in HARD_ONES if is_on_hierarchy(name)][::3])
def test_without_steps_a_hard_problem_is_right_or_flagged(name):
    outcome = judge(name, has_steps=False)
    assert outcome.verdict != "wrong", f"off by {outcome.error:.1f} × rmse\n{outcome.details}"


@pytest.mark.parametrize("name", [x for x in SMOOTH_ONES if is_on_hierarchy(x, 2)][::2])
def test_with_degree_two_a_smooth_problem_is_right_with_no_warning(name):
    outcome = judge(name, has_steps=False, degree=2)
    assert outcome.verdict == "right", f"{outcome.flag}\n{outcome.details}"
