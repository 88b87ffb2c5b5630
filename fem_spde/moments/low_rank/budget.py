"""What the low-rank method may spend before another method is the better one."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Budget:
    """Both take a rank, and whether it is stepped. By default there is no bound."""

    allows: Callable[..., bool] = lambda rank, stepped=False: True
    seconds: Callable[..., float] = lambda rank, stepped=False: math.inf if stepped else 0.0
