"""What is said of one run."""

from collections.abc import Sequence
from typing import NamedTuple


class Verdict(NamedTuple):
    name: str
    differences: Sequence[str] = ()
    severity: str | None = None
    cause: str | None = None  # the same for findings on several lines that one change would mend
    is_certain: bool = False  # neither noise nor timing could explain it
