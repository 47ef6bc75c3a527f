"""Tapes: what the calls of a real run did, to be played back as stubs. A tape holds no environment."""

import base64
import json
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath
from typing import Any

from ftsh._internal import as_plain_utf8, printable
from ftsh_faults._errors import FaultError
from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.fault import command_name

FORMAT = 1
_KINDS = ("file", "folder", "link", "removed")
_RANDOM_PART = r"\w{6,}"


@dataclass(frozen=True)
class WrittenFile:
    """It lies at `path` beneath what an argument names, or beneath the call's folder if `argument` is None."""

    kind: str
    argument: int | None
    skip: int = 0  # characters of the argument before the name, as in `--output=NAME`
    suffix: str = ""  # added to that name, as gzip adds `.gz`
    path: str = ""
    mode: int = 0o644
    content: bytes = b""  # of a file, or where a link leads

    def base(self, argv: list[str], cwd: str) -> str:
        return cwd if self.argument is None else os.path.join(cwd, argv[self.argument][self.skip :] + self.suffix)


@dataclass(frozen=True)
class RecordedCall:
    command: str
    argv: list[str]
    stdout: bytes
    stderr: bytes
    status: int  # minus the signal, if it died of one
    files: list[WrittenFile] = field(default_factory=list)


@dataclass(frozen=True)
class Tape:
    commands: list[str]
    calls: list[RecordedCall]
    folder: str = ""  # in which the run began
    temporary: list[str] = field(default_factory=list)  # names and pids that will differ in another run
    path: str = ""


class Playback:
    """Equal calls get their answers in the order of the tape, and then the last one again."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._played: set[int] = set()

    def answer(self, call: CallRecord, folder: str) -> RecordedCall | None:
        fitting = {
            index: renamed
            for index, recorded in enumerate(self._tape.calls)
            if recorded.command == call.command and (renamed := self._renaming(recorded, call, folder)) is not None
        }
        if not fitting:
            return None
        self._played.add(index := min(fitting.keys() - self._played, default=max(fitting)))
        recorded = self._tape.calls[index]
        stdout, stderr = recorded.stdout, recorded.stderr
        for old, new in fitting[index].items():
            stdout, stderr = (text.replace(os.fsencode(old), os.fsencode(new)) for text in (stdout, stderr))
        return replace(recorded, stdout=stdout, stderr=stderr)

    def _renaming(self, recorded: RecordedCall, call: CallRecord, folder: str) -> dict[str, str] | None:
        """What each varying part of its arguments has become, or None if it is another call."""
        if recorded.argv[1:] == call.argv[1:]:
            return {}
        patterns = {name: _pattern_for(name) for name in self._tape.temporary}
        if len(self._tape.folder) > 1:
            patterns[self._tape.folder] = f"{re.escape(self._tape.folder)}|{re.escape(folder)}"
        if not patterns:
            return None
        names = "|".join(rf"(?<!\w){re.escape(name)}(?!\w)" for name in sorted(patterns, key=len, reverse=True))
        parts = re.split(f"({names})", "\0".join(recorded.argv[1:]))
        pattern = "".join(f"({patterns[part]})" if n % 2 else re.escape(part) for n, part in enumerate(parts))
        found = re.fullmatch(pattern, "\0".join(call.argv[1:]))
        return dict(zip(parts[1::2], found.groups(), strict=True)) if found else None


def _pattern_for(temporary: str) -> str:
    if temporary.isdigit():
        return r"\d+"
    _, slash, name = temporary.rpartition("/")
    parts = re.split(f"({_RANDOM_PART})", name)
    own = "".join(rf"\w{{{len(part)}}}" if n % 2 else re.escape(part) for n, part in enumerate(parts))
    return rf"/(?:[^\0 ]*/)?{own}" if slash else own  # the folder for temporary files may be another one too


def _stored(data: bytes) -> object:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(data).decode()}


def tape_text(tape: Tape) -> str:
    def file_record(file: WrittenFile) -> dict[str, object]:
        record = vars(file) | {"mode": f"{file.mode:o}", "content": _stored(file.content)}
        return {name: value for name, value in record.items() if value or name == "argument"}

    calls = [
        vars(call)
        | {"stdout": _stored(call.stdout), "stderr": _stored(call.stderr), "files": [*map(file_record, call.files)]}
        for call in tape.calls
    ]
    head = {"tape": FORMAT, "commands": tape.commands, "folder": tape.folder, "temporary": tape.temporary}
    return json.dumps(head | {"calls": calls}, indent=2) + "\n"


def read_tape(path: str | os.PathLike[str]) -> Tape:
    """Raises FaultError."""
    name, place = printable(os.fspath(path)), ""
    try:
        with open(path, "rb") as file:
            stored = json.loads(as_plain_utf8(file.read()))
        if _typed(stored, "tape", int) > FORMAT:
            raise FaultError(f"{name} is a tape of format {stored['tape']}, which needs a newer pytest-ftsh")
        calls = []
        for number, call in enumerate(_typed(stored, "calls", list), 1):
            place = f" in call {number}"
            calls.append(_read_call(call))
        place = ""
        commands = [*_texts(stored, "commands", []), *(call.command for call in calls)]
        return Tape(
            commands=[command_name(command) for command in dict.fromkeys(commands)],
            calls=calls,
            folder=_typed(stored, "folder", str, ""),
            temporary=[text for text in _texts(stored, "temporary", []) if text],
            path=os.path.abspath(path),
        )
    except OSError as error:
        raise FaultError(f"cannot read the tape {name}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        if "needs a newer" in str(error):
            raise
        raise FaultError(f"{name} is no tape, or is damaged{place}: {printable(str(error))}") from None


def _typed(record: Any, name: str, kind: Any, default: Any = ...) -> Any:
    if not isinstance(record, dict):
        raise ValueError("an object was expected")
    if (value := record.get(name, default)) is ...:
        raise ValueError(f"'{name}' is missing")
    if not isinstance(value, kind) or (isinstance(value, str) and "\0" in value and kind is str):
        raise ValueError(f"'{name}' has the wrong type")
    return value


def _texts(record: Any, name: str, default: Any = ...) -> list[str]:
    return [_typed({name: text}, name, str) for text in _typed(record, name, list, default)]


def _data(record: Any, name: str) -> bytes:
    value = _typed(record, name, str | dict, "")
    return value.encode() if isinstance(value, str) else base64.b64decode(_typed(value, "base64", str), validate=True)


def _read_call(record: Any) -> RecordedCall:
    argv, status = _texts(record, "argv"), _typed(record, "status", int)
    if not argv or not -64 <= status <= 255:
        raise ValueError("'argv' is empty" if not argv else f"{status} is no status")
    files = [_read_file(file, len(argv)) for file in _typed(record, "files", list, [])]
    command = _typed(record, "command", str, os.path.basename(argv[0]))
    return RecordedCall(command, argv, _data(record, "stdout"), _data(record, "stderr"), status, files)


def _read_file(record: Any, argument_count: int) -> WrittenFile:
    file = WrittenFile(
        kind=_typed(record, "kind", str),
        argument=_typed(record, "argument", int | None),
        skip=_typed(record, "skip", int, 0),
        suffix=_typed(record, "suffix", str, ""),
        path=_typed(record, "path", str, ""),
        mode=int(_typed(record, "mode", str, "644"), 8) & 0o777,
        content=_data(record, "content"),
    )
    if file.kind not in _KINDS or file.skip < 0 or not (file.argument is None or 0 < file.argument < argument_count):
        raise ValueError("a file has an unknown kind, or names an argument that the call does not have")
    if file.path.startswith("/") or ".." in PurePosixPath(file.path).parts or re.search(r"/|^\.+$", file.suffix):
        raise ValueError(f"the file '{file.suffix}{file.path}' lies outside the call's arguments and folder")
    return file


def anchored(path: str, argv: list[str], cwd: str) -> WrittenFile | None:
    """How a real path is reached from a call: by the argument that says most of it, or else from the folder."""
    found: dict[int, WrittenFile] = {}
    for index, word in enumerate(argv[1:], 1):
        for skip in skips_in(word):
            named = os.path.realpath(os.path.join(cwd, word[skip:]))
            rest = path.removeprefix(named)
            if (
                rest != path
                and word[skip:]
                and (rest.startswith("/") or ("/" not in rest and named != os.path.realpath(cwd)))
            ):
                inside, suffix = (rest[1:], "") if rest.startswith("/") else ("", rest)
                found.setdefault(len(named), WrittenFile("file", index, skip, suffix, inside))
    if path.startswith(folder := os.path.realpath(cwd).rstrip("/") + "/"):
        found.setdefault(len(folder) - 1, WrittenFile("file", None, path=path.removeprefix(folder)))
    return found[max(found)] if found else None


def skips_in(word: str) -> list[int]:
    """Where a file's name may start in an argument: `NAME`, `--output=NAME` or `-oNAME`."""
    after_equals = [word.index("=") + 1] if "=" in word else []
    after_letter = [2] if re.match(r"-\w.", word) else []
    return [0, *after_equals, *after_letter]
