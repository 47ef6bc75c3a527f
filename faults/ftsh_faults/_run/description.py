"""What is to be run, and in what surroundings."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any

from ftsh._internal import Argument, Script, inherited_environment
from ftsh_faults._run.recorder import Recorder
from ftsh_faults._sandbox.landlock import Confinement
from ftsh_faults._sandbox.sandbox import Sandbox

GRACE = 3.0


@dataclass(frozen=True)
class Repetition:
    """What makes one run of a sweep like the next."""

    start: float  # the time of day
    seed: int
    skipped_pids: int = 0


@dataclass(frozen=True)
class Run:
    args: Sequence[Argument]  # the whole command line, if there is no script
    cwd: str
    environment: Mapping[str, str]
    timeout: float | None
    script: Script | None = None
    options: Sequence[str] = ()
    stdin: str | bytes | IO[Any] | Path | None = None
    grace: float | None = GRACE  # from SIGTERM to SIGKILL at the timeout
    preview: bytes = b""  # of the script's file, so that the warm process can parse it
    virtual: bool | None = None
    confinement: Confinement | None = None
    sandbox: Sandbox | None = None
    ends_on_deadlock: bool = False  # nothing outside the run can release it, so do not sit out the timeout
    may_linger: bool = False  # no code of the user's runs right afterwards, and could find the shell's pid still taken
    is_own_call: bool = True  # whether stubs and faults can hit the program itself
    follows_sources: bool = True  # know the lines of calls from sourced files too, which slows each call a little
    wants_coverage: bool = False  # of bash scripts
    recorder: Recorder | None = None
    lists_operations: bool = False  # record its own `cd`, redirections and connections
    is_studied: bool = False  # record what each call writes, and the way that data takes
    repetition: Repetition | None = None
    wants_all_calls: bool = False  # trace it, even with no stub or fault
    overrides: Mapping[str, str] = field(default_factory=dict)  # wins over the testbed's own FTSH_* settings

    def readable(self, path: str) -> str:
        """A path by which the testbed can read what the run knows by this one."""
        path = os.path.join(self.cwd, path)
        return str(self.sandbox.path(path)) if self.sandbox else path


def current_environment() -> dict[str, str]:
    environment = inherited_environment()
    words = os.fsdecode(b"\0".join(chain.from_iterable(environment.items()))).split("\0")  # at once, for speed
    return dict(zip(words[::2], words[1::2], strict=False))


def without_ftsh_settings(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in environment.items() if not name.startswith("FTSH_")}
