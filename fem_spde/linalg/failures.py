"""The exceptions by which the low-rank method gives way to another. All ranks raise them."""


class Unresolved(Exception):
    """The error does not come down to the tolerance."""


class NoProjection(Unresolved):
    """No affordable Krylov space follows the scheme. Stepping may."""


class RankTooHigh(Unresolved):
    """The low-rank factor would need about ``rank`` columns, which cost more than is allowed."""

    def __init__(self, rank: float) -> None:
        super().__init__(rank)
        self.rank = rank
