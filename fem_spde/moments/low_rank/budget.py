"""The limits on the low-rank method, beyond which another method is the better one."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """Two functions of a rank, and of whether a factor is ``stepped`` instead of projected.

    Attributes:
        allows: Whether that rank is affordable. By default any is.
        seconds: The modelled time for that rank. By default projection is always the cheaper.
    """

    allows: Callable[..., bool] = lambda rank, stepped=False: True
    seconds: Callable[..., float] = lambda rank, stepped=False: math.inf if stepped else 0.0
