"""Stubs: what a command does in place of the real program, and which of several answers a call."""

import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from typing import Any

import ftsh_faults._model.values as values
from ftsh._internal import printable
from ftsh_faults._errors import FaultError
from ftsh_faults._model.call import Call, CallRecord
from ftsh_faults._model.fault import command_name
from ftsh_faults._model.options import SELECTORS, Option, read_options
from ftsh_faults._model.selection import Selection, Selectors
from ftsh_faults._model.tape import Playback, RecordedCall, Tape
from ftsh_faults._model.words import join_words, key_values

__tracebackhide__ = True

Output = str | bytes | None
StubFunction = Callable[[Call], Output | tuple[Output, int]]

_INPUT = {"stdin": Option(values.choice("read"), None)}
_OPTIONS = {
    "stdout": Option(values.text, ""),
    "stderr": Option(values.text, ""),
    "status": Option(values.status, 0),
    "run": Option(values.code, None),
    "program": Option(values.path, None),
    **_INPUT,
    **SELECTORS,
}


@dataclass(frozen=True, eq=False)
class Stub:
    command: str
    stdout: str = ""
    stderr: str = ""
    status: int = 0
    run: str | StubFunction | None = None
    program: str | None = None  # an absolute path
    reads_input: bool = False
    selectors: Selectors = field(default_factory=Selectors)
    words: tuple[str, ...] = ()  # as in a directive
    tape: Tape | None = None
    recorded: RecordedCall | None = None  # the tape's answer to one call

    def __str__(self) -> str:
        return printable(join_words(self.words))

    @property
    def is_default(self) -> bool:
        return self.selectors.match_every_call and not self.tape

    @property
    def paths(self) -> list[str]:
        """Texts in which it may name files that it needs."""
        return [text for text in (self.program, self.run) if isinstance(text, str)]


@dataclass(frozen=True)
class Spy:
    command: str
    reads_input: bool = False


def stub(command: str, given: Mapping[str, object], folders: Sequence[str] = (os.curdir,)) -> Stub:
    """`folders` are those in which a relative `program` is looked for."""
    given = {name: value for name, value in given.items() if value is not None}
    options = read_options("stub", _OPTIONS, given)
    answers: list[str] = [name for name in ("run", "program") if name in given]
    answers += [name for name in ("stdout", "stderr", "status") if options[name]][:1]
    if len(answers) > 1:
        raise FaultError(f"a stub cannot have both {answers[0]}= and {answers[1]}=: its code gives the whole answer")
    if options["program"]:
        given["program"] = options["program"] = _program(options["program"], folders)
    shown = {name: getattr(value, "__name__", value) for name, value in given.items() if options[name]}
    words = (command, *(f"{name}={_spelled(value)}" for name, value in shown.items()))
    selectors = Selectors(**{name: options.pop(name) for name in SELECTORS})
    return Stub(
        command_name(command), reads_input=bool(options.pop("stdin")), selectors=selectors, words=words, **options
    )


def _spelled(value: Any) -> str:
    if isinstance(value, list | tuple | set | range):
        return ",".join(map(str, value))
    return os.fsdecode(value) if isinstance(value, bytes) else str(value)


def _program(path: str, folders: Sequence[str]) -> str:
    for folder in folders:
        if os.path.isfile(found := os.path.abspath(os.path.join(folder, path))):
            return found
    raise FaultError(f"there is no file '{printable(path)}' in {os.path.abspath(folders[0])}")


def spy(command: str, given: Mapping[str, object]) -> Spy:
    return Spy(command_name(command), bool(read_options("spy", _INPUT, given)["stdin"]))


def parse_stub(words: Sequence[str], folders: Sequence[str] = (os.curdir,)) -> Stub:
    if not words:
        raise FaultError("a stub is CMD [stdout=TEXT stderr=TEXT status=N | run=CODE | program=PATH]")
    return stub(words[0], key_values(words[1:]), folders)


def parse_spy(words: Sequence[str]) -> Spy:
    if not words:
        raise FaultError("a spy is CMD [stdin=read]")
    return spy(words[0], key_values(words[1:]))


def stubs_of_tape(tape: Tape) -> list[Stub]:
    return [Stub(command, words=(command,), tape=tape) for command in tape.commands]


@dataclass(eq=False)
class _Entry:
    stub: Stub
    selection: Selection
    playback: Playback | None
    answered: int = 0


class Stubs:
    """The stubs of one command. `times` counts a stub's own answers, so that several make a sequence."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    @property
    def declared(self) -> list[Stub]:
        return [entry.stub for entry in self._entries]

    def add(self, stub: Stub, now: float, seed: str) -> None:
        if stub.is_default:
            self._entries = [entry for entry in self._entries if not entry.stub.is_default]
        selection = Selection(replace(stub.selectors, times=None), now, f"{seed}/{len(self._entries)}")
        self._entries.append(_Entry(stub, selection, Playback(stub.tape) if stub.tape else None))
        self._entries.sort(key=lambda entry: (entry.stub.is_default, entry.playback is not None))

    def may_change(self, now: float) -> bool:
        return any(
            entry.selection.may_change(now)
            or (entry.selection.seen and entry.answered < (entry.stub.selectors.times or 0))
            for entry in self._entries
        )

    def choose(self, call: CallRecord, is_needed: bool, folder: str) -> Stub | None:
        """Every call is counted, also one that a fault ends before a stub `is_needed`. A run began in `folder`."""
        arguments = " ".join(call.argv[1:])
        for entry in [entry for entry in self._entries if entry.selection.selects(arguments, call.time)]:
            if entry.answered == entry.stub.selectors.times:
                continue
            if entry.playback and is_needed and not (recorded := entry.playback.answer(call, folder)):
                continue
            entry.answered += is_needed
            return replace(entry.stub, recorded=recorded) if entry.playback and is_needed else entry.stub
        return None

    def explain_miss(self, call: CallRecord) -> str:
        arguments = " ".join(call.argv[1:])
        candidates: dict[str, str] = {}
        for entry in self._entries:
            if entry.stub.tape:
                on_tape = [one.argv for one in entry.stub.tape.calls if one.command == call.command]
                candidates |= {f"on the tape: {shlex.join(argv)}": " ".join(argv[1:]) for argv in on_tape}
            else:
                used_up = ", whose answers are used up" * (entry.answered == entry.stub.selectors.times)
                candidates[f"stub {entry.stub}{used_up}"] = entry.stub.selectors.args or arguments
        nearest = max(
            candidates, key=lambda text: SequenceMatcher(None, candidates[text], arguments).ratio(), default=None
        )
        what = "is not on the tape" if any(entry.playback for entry in self._entries) else "was answered by no stub"
        lines = [
            f"a call of {call.command} {what}, and the real program did not run:",
            f"  the call: {shlex.join(call.argv)}",
        ]
        return "\n".join(map(printable, [*lines, *([f"  nearest:  {nearest}"] if nearest else [])]))
