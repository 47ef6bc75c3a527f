"""Making a tape of the calls of one run."""

import os
import re
import stat
from dataclasses import replace
from pathlib import Path

from ftsh_faults._model.call import CallRecord
from ftsh_faults._model.tape import RecordedCall, Tape, WrittenFile, anchored


class Recorder:
    """It is told of each call as that ends, while the files are still as the call left them."""

    def __init__(self, commands: list[str]) -> None:
        self.out_of_reach: dict[str, None] = {}  # files that a call wrote, but that none of its arguments leads to
        self._commands = commands
        self._calls: list[tuple[float, RecordedCall]] = []
        self._temporary: dict[str, None] = {}

    def take(self, call: CallRecord, paths: list[str], temporary: list[str], status: int) -> None:
        if not call.output_files:
            return
        files = []
        for path in _with_contents(paths):
            if place := anchored(path, call.argv, call.cwd):
                files.append(_as_it_is(place, path))
            elif os.path.lexists(path):
                self.out_of_reach[path] = None
        stdout, stderr = (Path(copy).read_bytes() for copy in call.output_files)
        self._calls.append((call.time, RecordedCall(call.command, call.argv, stdout, stderr, status, files)))
        arguments = "\0".join(call.argv[1:])
        for name in temporary:
            patterns = {form: re.escape(form) for form in (name, os.path.basename(name))}
            if name.isdigit():  # a pid counts only as part of a name
                patterns = {name: rf"[\w/][._-]{name}(?!\w)|/{name}[._-]"}
            used = next((form for form, pattern in patterns.items() if re.search(pattern, arguments)), None)
            self._temporary.update({used: None} if used else {})

    def tape(self, folder: str) -> Tape:
        calls = [call for _, call in sorted(self._calls, key=lambda timed: timed[0])]
        return Tape(self._commands, calls, folder, list(self._temporary))


def _with_contents(paths: list[str]) -> list[str]:
    """A folder comes before what it holds, and what was removed comes the other way round."""
    gone = [path for path in paths if not os.path.lexists(path)]
    present = {path for path in paths if os.path.lexists(path)}
    for folder in [
        path for path in present if any(os.path.dirname(old) in gone for old in gone) and os.path.isdir(path)
    ]:
        present.update(map(str, Path(folder).rglob("*")))  # it may have been filled under another name
    return [*sorted(gone, reverse=True), *sorted(present)]


def _as_it_is(place: WrittenFile, path: str) -> WrittenFile:
    if not os.path.lexists(path):
        return replace(place, kind="removed")
    mode = os.lstat(path).st_mode
    if stat.S_ISLNK(mode):
        return replace(place, kind="link", content=os.fsencode(os.readlink(path)))
    if stat.S_ISDIR(mode):
        return replace(place, kind="folder", mode=mode & 0o777)
    return replace(place, mode=mode & 0o777, content=Path(path).read_bytes() if stat.S_ISREG(mode) else b"")
