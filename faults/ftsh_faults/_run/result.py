"""What came of running a script or a program in a testbed."""

import shlex
from dataclasses import dataclass, field

import ftsh
from ftsh._api.wire import Leftover
from ftsh._events import printable


@dataclass(frozen=True, repr=False)
class Result(ftsh.Result):
    """`elapsed` is on the testbed's clock. Each of `leaks` has a `pid`, `name` and `argv`, and was killed."""

    elapsed: float = 0.0
    leaks: list[Leftover] = field(default_factory=list)
    _stuck: list[Leftover] | None = field(default=None, repr=False)  # all its processes, if it never ended
    _deadlocked: bool = field(default=False, repr=False)
    _overflow: str | None = field(default=None, repr=False)
    _timed_out_at: float | None = field(default=None, repr=False)
    _pid: int = field(default=0, repr=False)


def describe_process(process: Leftover) -> str:
    return printable(f"{process.pid} {shlex.join(process.argv) or process.name}")[:300]


def draw_tree(processes: list[Leftover]) -> list[str]:
    """One line a process, beneath its parent."""
    pids = {process.pid for process in processes}
    pending = [(process, 0) for process in reversed(processes) if process.parent not in pids]
    lines = []
    while pending:
        process, depth = pending.pop()
        lines.append(f"{'  ' * depth}{describe_process(process)} [{process.state}]")
        pending += [(child, depth + 1) for child in reversed(processes) if child.parent == process.pid]
    return lines
