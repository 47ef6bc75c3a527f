"""What the tracer is told about a run before it starts. A run's faults cannot change while it goes on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


@dataclass(frozen=True)
class Commands:
    """Every start of a program is recorded. These need more. Each set holds names without folders."""

    decided: frozenset[str] | None = frozenset()  # the testbed must be asked about each call; None is all
    stubbed: frozenset[str] = frozenset()
    present: frozenset[str] = frozenset()  # found on any PATH, installed or not
    hidden: Mapping[str, int] = field(default_factory=dict)  # with the errno that a start gives
    skips_first: bool = False  # the run's own program is no call
    spied: frozenset[str] = frozenset()  # the environment of their calls is wanted


class SickFolder(NamedTuple):
    path: str
    backend: str  # "default" for nfs, or "disk"
    stage: str  # which operations it minds: "any", those that "change" something, or those that write "data"


@dataclass(frozen=True)
class TraceOrders:
    private: str
    commands: Commands
    virtual: bool | None = False  # None: only while an ftsh shell runs
    wall_shift: float = 0.0  # added to the time of day, so that runs can start at the same one
    random_seed: int | None = None
    skipped_pids: int = 0
    operations: frozenset[str] = frozenset()  # of `cd`, `>` and `connect`, those that the testbed is asked about
    follows_data: bool = False  # report each file that is read, written or moved
    counts_writes: bool = False
    is_isolated: bool = False  # it has a sandbox with no way out, so all that it can wait for is its own
    reports_refusals: bool = False  # the writes that Landlock refuses
    may_escape: bool = False  # whether programs that cannot work under a tracer may run outside it
    line_offsets: Mapping[str, int] = field(default_factory=dict)  # where each shell keeps its line number
    follows_sources: bool = True  # whether calls from sourced files need their lines, at a stop for each file read
    counts_commands: bool = False  # of bash, for coverage
    records: bool = False  # which files each call writes
    sick_folders: tuple[SickFolder, ...] = ()
    has_net_faults: bool = False
    fuse_folders: tuple[str, ...] = ()  # which the tracer itself must never touch
