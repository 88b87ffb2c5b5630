"""The direction in which to shift the samples for an event that lies outside all half-spaces.

Such an event, as that the maximum stays below a threshold, is a convex polyhedron in the normal
numbers. Its likeliest point is the one nearest to the origin.
"""

import numpy as np
import scipy

from .faces import Faces

_MOST_FACES = 64  # any number gives a right answer, and more give less variance
_NEARLY = 0.05  # of a face's deviation, by which the likeliest point may be on its wrong side
_TIE_BREAK = 1e-7  # of a deviation: without it, rounding would choose among equal faces
_LEAST_RESIDUAL = 1e-6  # a residual of zero says that the faces leave no point free


def towards_the_inside(faces: Faces) -> Faces:
    """One face whose half-space holds the polyhedron, and touches it at its likeliest point.

    This is an active-set method: the face that the point violates most is added, and the point is
    found again. Any positive sum of the reversed faces holds the event, so it may stop early.
    """
    numbers = np.flatnonzero((faces.deviations > 0) & np.isfinite(faces.gaps))
    if not len(numbers):
        return faces
    sigma = faces.deviations[numbers]
    # Each face's right side, and its left side at the point so far, in units of its deviation.
    bounds, scores = faces.gaps[numbers] / sigma, np.zeros(len(numbers))
    ramp = _TIE_BREAK * np.linspace(0, 1, len(numbers))
    chosen, gradients, weights = list[int](), list[np.ndarray](), np.ones(1)
    while len(chosen) < _MOST_FACES:
        excess = scores - bounds - ramp
        worst = int(np.argmax(excess))
        if chosen and (excess[worst] < _NEARLY or worst in chosen):
            break
        chosen.append(worst)
        gradients.append(faces.gradients(numbers[[worst]])[:, 0] / sigma[worst])
        # The least-distance problem, by Lawson and Hanson's reduction.
        system = np.vstack([np.linalg.qr(np.transpose(gradients), "r"), -bounds[chosen]])
        dual = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0]
        if not dual.any() or (residual := 1 + bounds[chosen] @ dual) < _LEAST_RESIDUAL:
            weights = np.append(weights, 0.0)[: len(chosen)]  # the mean is inside, or nothing is
            break
        weights = dual / residual / sigma[chosen]
        loads = {j: x @ -weights[:, None] for j, x in faces.loads(numbers[chosen]).items()}
        states = faces.process.states(*faces.process.gradient(loads, 1))
        scores = faces.whole(faces.values(states)[:, 0])[numbers] / sigma
    return faces.combined(numbers[chosen], -weights)
