"""A scenario: all that the directives say about one run of a script."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ftsh_faults._internal import Acceptance, Fault, Spy, Stub
from pytest_ftsh._expectations import Expectation


class Mark(NamedTuple):
    line: int
    name: str
    arguments: tuple[str, ...] = ()
    reason: str | None = None


class SandboxRequest(NamedTuple):
    line: int
    as_root: bool
    files: Path | None


class Swept(NamedTuple):
    """The options of `#: sweep` that say what is swept, and not how."""

    shards: int = 1
    folder: Path | None = None  # in place of the test's own
    program: Sequence[str] = ()  # in place of the scenario's script
    replay: Fault | None = None


@dataclass
class Scenario:
    name: str
    line: int
    script: Path
    args: list[str] = field(default_factory=list)
    env: dict[str, str] = field(default_factory=dict)
    stdin: str | None = None
    options: list[str] = field(default_factory=list)
    files: list[tuple[int, str, str | Path | None]] = field(default_factory=list)  # text, an original, or a folder
    stubs: dict[Stub, int] = field(default_factory=dict)  # with the line of each
    spies: list[Spy] = field(default_factory=list)
    fakes: dict[str, tuple[str, int]] = field(default_factory=dict)
    faults: dict[Fault, int] = field(default_factory=dict)  # with the line of each
    expectations: list[Expectation] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    seed: int | None = None
    clock: str | None = None
    swept: Swept = field(default_factory=Swept)
    shard: int = 0
    timeout: float | None = None
    timeout_line: int | None = None
    confined: bool = False
    trace: bool = True
    sandbox: SandboxRequest | None = None
    sweep: dict[str, Any] | None = None
    sweep_line: int = 0
    accept: list[Acceptance] = field(default_factory=list)

    in_folder: "Callable[[str], Scenario] | None" = None  # the same again, once `{{work_dir}}` is known
