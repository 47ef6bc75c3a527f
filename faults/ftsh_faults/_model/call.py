"""One start of a command."""

from dataclasses import dataclass, field
from functools import cached_property
from random import Random


@dataclass(eq=False)
class Call:
    command: str  # the name, without any folder
    argv: list[str]
    cwd: str
    time: float = 0.0  # seconds since the testbed began, on its clock
    fault: str | None = None  # the kind that hit it
    _seed: str = field(default="", repr=False)
    _pid: int | None = field(default=None, repr=False)
    _status: int | None = field(default=None, repr=False)
    _script: str = field(default="", repr=False)
    _line: int = field(default=0, repr=False)
    _site: str = field(default="", repr=False)  # tells apart the callers of a function that makes the call
    _shell: tuple[int, str] | None = field(default=None, repr=False)  # the pid and branch of the ftsh that made it
    _is_builtin: bool = field(default=False, repr=False)

    @cached_property
    def random(self) -> Random:
        """For a fault kind that needs randomness: the same for this call in every run with this seed."""
        return Random(self._seed)
