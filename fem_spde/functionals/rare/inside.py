"""Where to aim for an event that needs all faces to fail at once."""

import numpy as np
from scipy import optimize

from .faces import Faces

_MOST_FACES = 64  # any number gives a right answer, and more give less variance
_NEARLY = 0.05  # of a face's deviation, by which the likeliest point may be on its wrong side


def towards_the_inside(faces: Faces) -> Faces:
    """One face whose half-space holds all that the union leaves, and touches its likeliest point.

    The faces that are in the way are found one by one. Any sum of them holds the event.
    """
    numbers = np.flatnonzero((faces.deviations > 0) & np.isfinite(faces.gaps))
    if not len(numbers):
        return faces
    sigma = faces.deviations[numbers]
    bounds, scores = faces.gaps[numbers] / sigma, np.zeros(len(numbers))
    ramp = 1e-7 * np.linspace(0, 1, len(numbers))  # or rounding would choose among equal faces
    chosen, gradients, weights = list[int](), list[np.ndarray](), np.ones(1)
    while len(chosen) < _MOST_FACES:
        worst = int(np.argmax(excess := scores - bounds - ramp))
        if chosen and (excess[worst] < _NEARLY or worst in chosen):
            break
        chosen.append(worst)
        gradients.append(faces.gradients(numbers[[worst]])[:, 0] / sigma[worst])
        # The least-distance problem, by Lawson and Hanson's reduction.
        system = np.vstack([np.linalg.qr(np.transpose(gradients), "r"), -bounds[chosen]])
        found = optimize.nnls(system, np.eye(len(system))[-1])[0]
        if not found.any() or (rest := 1 + bounds[chosen] @ found) < 1e-6:
            weights = np.append(weights, 0.0)[: len(chosen)]  # the mean is inside, or nothing is
            break
        weights = found / rest / sigma[chosen]
        loads = {j: x @ -weights[:, None] for j, x in faces.loads(numbers[chosen]).items()}
        states = faces.process.states(*faces.process.gradient(loads, 1))
        scores = faces.whole(faces.values(states)[:, 0])[numbers] / sigma
    return faces.combined(numbers[chosen], -weights)
