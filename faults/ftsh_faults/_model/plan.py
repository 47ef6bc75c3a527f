"""Deciding which fault a call meets, and keeping count."""

import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import Fault
from ftsh_faults._model.kinds import MOUNT_ERRORS
from ftsh_faults._model.selection import Selection
from ftsh_faults._model.stubs import Stub, Stubs
from ftsh_faults.steps import Exit, Stderr, Step

BROKEN = 125
OPERATIONS = frozenset(("cd", ">", "connect"))  # what a script does by itself, under the names that faults give it


@dataclass(eq=False)
class Armed:
    """A fault in a running testbed."""

    fault: Fault
    folder: str | None  # the real path of a sick mount
    selection: Selection
    fired: int = 0
    written: int = 0  # to a disk that fills up
    counted: set[CallRecord] = field(default_factory=set)  # commands that named the folder, and so were one call

    def holds(self, path: str) -> bool:
        return self.folder is not None and f"{path}/".startswith(self.folder.rstrip("/") + "/")


@dataclass(frozen=True)
class Firing:
    armed: Armed
    call: CallRecord


class Plan:
    """Answers "what happens to this call?", and remembers each answer."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.armed: list[Armed] = []
        self.stubs: dict[str, Stubs] = {}
        self.reads_input: set[str] = set()  # the commands whose spies want it
        self.recorded: set[str] = set()  # the commands whose calls go on a tape
        self.misses: list[tuple[str, str]] = []  # the command and the complaint, where its stubs have let a call down
        self.folder = os.curdir  # in which the present run began
        self.calls: list[CallRecord] = []
        self.firings: list[Firing] = []
        self.problems: list[tuple[Fault, str]] = []
        self.awaiting_writes: dict[CallRecord, Armed] = {}
        self._has_run = False
        self._counts: Counter[str] = Counter()

    def arm(self, fault: Fault, now: float, folder: str | None = None) -> None:
        self.armed.append(Armed(fault, folder, Selection(fault.selectors, now, f"{self.seed}/{len(self.armed)}")))

    def add_stub(self, stub: Stub, now: float) -> None:
        self.stubs.setdefault(stub.command, Stubs()).add(stub, now, f"{self.seed}/{stub.command}")

    @property
    def declared_stubs(self) -> list[Stub]:
        return [stub for stubs in self.stubs.values() for stub in stubs.declared]

    def stub_for(self, call: CallRecord, is_needed: bool) -> Stub | None:
        """None only if the command has no stubs. A call that none of them answers gets one that fails."""
        if not (stubs := self.stubs.get(call.command)):
            return None
        if stub := stubs.choose(call, is_needed, self.folder):
            return stub
        if is_needed:
            self.misses.append((call.command, stubs.explain_miss(call)))
        return Stub(call.command, stderr=f"ftsh-faults: {self.misses[-1][1]}\n" if is_needed else "", status=BROKEN)

    def may_change(self, now: float) -> bool:
        """Whether a call that has been made again and again could yet get another answer."""
        selections: list[Selection | Stubs] = [*(armed.selection for armed in self.armed), *self.stubs.values()]
        return any(selection.may_change(now) for selection in selections)

    def note_run(self, now: float) -> None:
        """Outages start with the first run, and not while it was being set up."""
        if not self._has_run:
            for armed in self.armed:
                armed.selection.since = now
        self._has_run = True

    def record(self, call: CallRecord) -> None:
        self._counts[call.command] += 1
        call.seed = f"{self.seed}/{call.command}/{self._counts[call.command]}"
        self.calls.append(call)

    def decide(self, call: CallRecord) -> list[Step]:
        """Record a call, and give the steps of the first fault that matches it. Every fault counts it."""
        self.record(call)
        arguments = " ".join(call.argv[1:])
        mounts = any(armed.fault.backend == "default" for armed in self.armed) and not call.is_builtin
        paths = _paths_named(call) if mounts else {}
        matching = [
            armed
            for armed in self.armed
            if (any(map(armed.holds, paths)) if armed.fault.backend == "default" else _names(armed, call))
            and armed.selection.selects(arguments, call.time)
        ]
        for armed in self.armed if mounts else ():
            if armed.fault.backend == "default" and any(map(armed.holds, paths)):
                armed.counted.add(call)
        if not matching:
            return []
        if matching[0].fault.awaits_writes:
            self.awaiting_writes[call] = matching[0]
            return []
        armed = self.fire(matching[0], call)
        options = dict(armed.fault.options)
        if armed.folder and armed.fault.kind.name in MOUNT_ERRORS:
            options["path"] = next(word for path, word in paths.items() if armed.holds(path))
        try:
            return _checked(armed.fault.kind.act(call.public(), **options))
        except Exception as error:
            self.problems.append((armed.fault, f"its kind raised {error!r}"))
            return [Stderr(f"{call.command}: the fault kind is broken: {error!r}\n"), Exit(BROKEN)]

    def decide_access(self, access: CallRecord, path: str, backend: str, reads: bool, writes: bool) -> Fault | None:
        """The sick mount, if any, that one file operation meets. A full one minds only writing."""
        matching = [
            armed
            for armed in self.armed
            if armed.fault.backend == backend
            and armed.holds(path)
            and (writes if armed.fault.kind.name == "full" else reads)
            and armed.selection.selects(" ".join(access.argv[1:]), access.time)
        ]
        return self.fire(matching[0], access).fault if matching else None

    def select(self, operation: CallRecord, arguments: str, applies: Callable[[Armed], bool]) -> Armed | None:
        """The first fault that picks a program's own system call. Each one that applies counts it."""
        matching = [
            armed for armed in self.armed if applies(armed) and armed.selection.selects(arguments, operation.time)
        ]
        return matching[0] if matching else None

    def operations(self, wants_all: bool) -> frozenset[str]:
        """Those that the tracer must ask about. A machine may have a program called `connect`."""
        named = {armed.fault.target for armed in self.armed if not armed.fault.backend}
        if "connect" in self.stubs or ("connect" in named and shutil.which("connect")):
            named.discard("connect")
        return OPERATIONS if wants_all else OPERATIONS & named

    def reach(self, call: CallRecord) -> None:
        """It has written as much as its fault allows."""
        self.fire(self.awaiting_writes[call], call)

    def fire(self, armed: Armed, call: CallRecord) -> Armed:
        armed.fired += 1
        call.fault = armed.fault.kind.name
        self.firings.append(Firing(armed, call))
        return armed


def _names(armed: Armed, call: CallRecord) -> bool:
    return armed.fault.backend is None and armed.fault.target == call.command


def _checked(steps: Iterable[Step]) -> list[Step]:
    listed = list(steps)
    for step in listed:
        if not isinstance(step, Step):
            raise TypeError(f"{step!r} is not one of ftsh_faults.steps")
    return listed


def _paths_named(call: CallRecord) -> dict[str, str]:
    """The real path that each word could mean, with that word. `if=PATH` and `--file=PATH` count too."""
    words = [*call.argv[1:], *(word.partition("=")[2] for word in call.argv[1:]), "."]
    if "/" in call.argv[0]:
        words.append(call.argv[0])
    return {os.path.realpath(os.path.join(call.cwd, word)): word for word in reversed(words) if word}
