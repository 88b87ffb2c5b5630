"""How a new term treats each functional: exactly, by importance sampling, or by plain samples."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..functionals.base import Anchor
from ..parallel.communicator import Communicator
from .anchors import FEWEST_IN_TAIL, Pilot
from .term import Term

_PILOT_SHARE = 1 / 4  # of a given number of samples, which an anchor's pilot draws beforehand


def choose_treatments(
    terms: Sequence[Term],
    seed: int,
    comm: Communicator,
    rmse: np.ndarray | None,
    samples: float,
    anchors: Mapping[int, Anchor],
) -> None:
    """Set up the last term for each functional.

    Args:
        rmse: The errors to reach, or None if the term is to get a given number of ``samples``.
        anchors: Any that a checkpoint has kept.
    """
    term, below = terms[-1], terms[-2] if len(terms) > 1 else None
    joint, is_random = term.sampler.joint, bool(term.sampler.level.inputs)
    for column, functional in enumerate(term.functionals):
        if functional._reads_inputs and joint:
            term.outputs[column] = functional._outputs(joint)
        if functional._statistic:
            pilot = Pilot(
                term, column, functional, below.anchors[column][0] if below else None,
                rmse=math.inf if rmse is None else float(rmse[column]),
                fewest=_PILOT_SHARE * samples if rmse is None else 0, seed=seed, comm=comm,
            )  # fmt: skip
            _treat_statistic(pilot, anchors.get(column) or pilot.anchor())
        elif functional._is_linear or not is_random:
            value = term.at_mean(column)
            term.exact[column] = value - (below.exact[column][1] if below else 0.0), value
        elif joint and (event := functional._event()):
            importance = event.importance(joint, term.outputs.get(column, ()))
            term.importance |= {column: importance} if importance else {}
    has_plain = len(term.importance) + len(term.exact) < len(term.functionals)
    term.sampler.seconds *= has_plain + sum(each.cost for each in term.importance.values()) or 1


def _treat_statistic(pilot: Pilot, anchor: Anchor) -> None:
    """Give the pilot's term an anchor, and the way to sample near it."""
    term, column, statistic = pilot.term, pilot.column, pilot.functional._statistic
    term.anchors[column] = anchors = [anchor, *([pilot.below] if pilot.below else [])]
    exact = [each.exact for each in anchors if each.exact is not None]
    assert statistic
    if len(exact) == len(anchors):
        term.exact[column] = exact[0] - sum(exact[1:]), exact[0]
        return
    joint, is_smooth = term.sampler.joint, all(each.width for each in anchors) and not exact
    may_take_lines = joint and is_smooth and pilot.may_take_lines
    if joint and may_take_lines and (importance := statistic._lines(joint, pilot.faces, anchors)):
        term.importance[column] = importance
    elif statistic._tail:
        term.fewest = max(term.fewest, FEWEST_IN_TAIL / statistic._tail.probability)
