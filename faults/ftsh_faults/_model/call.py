"""One start of a command: as a test sees it, and as the testbed keeps it."""

from dataclasses import dataclass, field
from functools import cached_property
from random import Random
from typing import Any, NamedTuple


@dataclass(eq=False)
class Call:
    """One start of a command."""

    command: str  # the name, without any folder
    argv: list[str]
    cwd: str
    time: float = 0.0  # seconds since the testbed began, on its clock
    fault: str | None = None  # the kind that hit it
    _seed: str = field(default="", repr=False)
    pid: int | None = field(default=None, repr=False)  # None until its process has started
    status: int | None = None  # minus the signal if it died of one; None while it runs, or if that is not known
    parent: "Call | None" = field(default=None, repr=False)  # the call that started it, in a traced run
    stdin: str | None = None  # None unless its stub or spy has stdin="read"
    env: dict[str, str] = field(default_factory=dict, repr=False)  # it may hold secrets, so no report shows it

    @cached_property
    def random(self) -> Random:
        """For a fault kind that needs randomness: the same for this call in every run with this seed."""
        return Random(self._seed)


@dataclass(eq=False)
class CallRecord:
    """All that is known of a call. It is filled in as the call goes on."""

    command: str
    argv: list[str]
    cwd: str
    time: float = 0.0
    fault: str | None = None
    seed: str = ""
    pid: int | None = None
    status: int | None = None
    script: str = ""
    line: int = 0
    site: str = ""  # tells apart the callers of a function that makes the call
    shell: tuple[int, str] | None = None  # the pid and branch of the ftsh that made it
    is_builtin: bool = False
    is_operation: bool = False  # no command, but a program's own system call
    is_interpreter: bool = False  # it comes from a line such as `#!/usr/bin/env bash`
    parent: "CallRecord | None" = None
    origin: dict[str, Any] = field(default_factory=dict)  # what the tracer saw of the place that it was made from
    ended_at: float | None = None
    environment: str | None = field(default=None, repr=False)  # entries between NULs; it may hold secrets
    stdin: str | None = None
    written: int = 0  # bytes, to files, with those of its children; only counted in a run that is studied
    has_connected: bool = False
    output_files: tuple[str, str] | None = None  # copies of its standard output and error, for a tape
    _public: Call | None = field(default=None, repr=False)

    def public(self) -> Call:
        """Always the same object, brought up to date."""
        call = self._public = self._public or Call(self.command, self.argv, self.cwd, self.time, _seed=self.seed)
        call.fault, call.pid, call.status = self.fault, self.pid, self.status
        call.parent = self.parent.public() if self.parent else None
        call.stdin = self.stdin
        if self.environment and not call.env:
            entries = (entry.partition("=") for entry in self.environment.split("\0"))
            call.env = {name: value for name, _, value in entries if name and not name.startswith("FTSH_FAULTS_")}
        return call


class FileUse(NamedTuple):
    """One step on the way that data takes through a run."""

    time: float
    how: str  # "read", "write", "append", "make" for a file that had to be new, or "move"
    paths: list[str]
    by: CallRecord
