"""How the low-rank method gives way to another. All ranks raise these together."""


class Unresolved(Exception):
    """The error does not come down to the tolerance."""


class NoProjection(Unresolved):
    """No affordable Krylov space follows the scheme. Stepping may."""


class RankTooHigh(Unresolved):
    """The modes would cost more than the caller allows."""

    def __init__(self, rank: float) -> None:
        super().__init__(rank)
        self.rank = rank
