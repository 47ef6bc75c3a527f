"""Selectors, and the counting that tells which calls they pick."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from random import Random

_SETTLED = 3  # calls after the last one that a selector names


@dataclass(frozen=True)
class Selectors:
    times: int | None = None
    on: frozenset[int] | None = None
    after: int = 0
    args: str | None = None
    chance: float | None = None
    during: float | None = None
    optional: bool = False

    @property
    def match_every_call(self) -> bool:
        return not self.after and (self.times, self.on, self.args, self.chance, self.during) == (None,) * 5


@dataclass(eq=False)
class Selection:
    """The selectors of one fault or stub in a running testbed."""

    selectors: Selectors
    since: float
    seed: str
    seen: int = 0

    def selects(self, arguments: str, now: float) -> bool:
        """Count one more call, and say whether the selectors pick it."""
        wanted = self.selectors
        if wanted.args is not None and not fnmatchcase(arguments, wanted.args):
            return False
        self.seen += 1
        return (
            self.seen > wanted.after
            and (wanted.times is None or self.seen <= wanted.after + wanted.times)
            and (wanted.on is None or self.seen in wanted.on)
            and (wanted.during is None or now - self.since < wanted.during)
            and (wanted.chance is None or Random(f"{self.seed}/{self.seen}").random() < wanted.chance)
        )

    def may_change(self, now: float) -> bool:
        """Whether a later call could be treated otherwise than the last ones were."""
        wanted = self.selectors
        last = max([wanted.after + (wanted.times or 0), *(wanted.on or ())])
        is_counting = bool(last) and 0 < self.seen <= last + _SETTLED
        is_timed = wanted.during is not None and now - self.since < wanted.during
        return is_counting or is_timed or bool(self.seen and wanted.chance is not None)
