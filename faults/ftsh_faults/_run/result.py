"""What came of running a script or a program in a testbed."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import ftsh
from ftsh._internal import Event, Kind, Leftover, printable
from ftsh_faults._model.call import FileUse
from ftsh_faults._source.coverage import ShellCoverage


@dataclass(frozen=True, repr=False)
class Result(ftsh.Result):
    """`elapsed` is on the testbed's clock. Each of `leaks` has a `pid`, `name` and `argv`, and was killed."""

    elapsed: float = 0.0
    leaks: list[Leftover] = field(default_factory=list)

    @property
    def waits(self) -> list[float]:
        """The seconds between the attempts of an ftsh script, and the sleeps of any other program, in order."""
        return [event.seconds or 0 for event in self.events if event.kind in (Kind.TRY_WAIT, Kind.SLEEP)]


@dataclass(frozen=True)
class Ending:
    """How a run ended: the result, and what only the testbed's own reports need."""

    result: Result
    pid: int
    all_events: Callable[[], list[Event]]  # with the calls and lines of other programs; ask while the sandbox lasts
    coverage: ShellCoverage | None = None
    stuck: list[Leftover] | None = None  # all its processes, if it never ended
    deadlocked: bool = False
    overflow: str | None = None  # the complaint, if it wrote too much
    timed_out_at: float | None = None
    endless: str | None = None  # says where, if it was found to loop for ever
    was_traced: bool = False
    refused: Sequence[str] = ()  # paths that Landlock kept it from writing
    uses: Sequence[FileUse] = ()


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
