"""Finding and naming the real program behind a shim, which may look for itself on PATH and find the shim."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from ftsh._internal import Host, Process

_SYSTEM_FOLDERS = ("/bin", "/sbin", "/usr/bin", "/usr/sbin")
_LARGEST_SEARCHED = 64 << 20
_MOST_NESTING = 8
_MOST_REMEMBERED = 4096


def programs_named(name: str, folders: Sequence[str], cwd: str) -> Iterator[str]:
    for folder in folders:
        path = os.path.join(cwd, folder, name)
        if os.access(path, os.X_OK) and not os.path.isdir(path):
            yield path


def distinct(programs: Iterable[str]) -> list[str]:
    """/bin and /usr/bin may be one folder, and PATH may name one twice."""
    found: dict[tuple[int, int], str] = {}
    for program in programs:
        with contextlib.suppress(OSError):
            about = os.stat(program)
            found.setdefault((about.st_dev, about.st_ino), program)
    return list(found.values())


def argv0_for(program: str, name: str) -> str:
    """Its name, as a shell gives it. But one that may search PATH for itself, to find its files, gets its path."""
    try:
        about = os.stat(program)
        return program if _may_search_path(os.path.realpath(program), name, about.st_mtime_ns) else name
    except OSError:
        return name


@lru_cache(maxsize=512)
def _may_search_path(real: str, name: str, version: int) -> bool:
    """Judged by the strings in its file: the variable's name, or a library of its own, which may do the search."""
    with contextlib.suppress(OSError), open("/etc/shells") as shells:
        if real in {os.path.realpath(line.strip()) for line in shells if line.startswith("/")}:
            return False  # a shell shows its argv[0] as $0
    with open(real, "rb") as file:
        content = file.read(_LARGEST_SEARCHED)
    variable = b"PATH\0" if os.path.dirname(real) in _SYSTEM_FOLDERS else b"PATH"
    return variable in content or b"\0lib" + os.fsencode(re.split(r"[\d.-]", name)[0] or name) in content


def is_wrapper(program: str) -> bool:
    """A script, as pyenv's are, or a link to a program of another name, as ccache's are."""
    stem = re.split(r"[\d.]", os.path.basename(program))[0]
    with contextlib.suppress(OSError), open(program, "rb") as file:
        return not file.read(4).startswith(b"\x7fELF") or stem not in os.path.basename(os.path.realpath(program))
    return False


@dataclass(frozen=True)
class _Start:
    started: float
    arguments: Sequence[str]
    programs: tuple[str, ...]  # the wrappers that this call has been through, and last the program that runs
    nesting: int


class RealPrograms:
    """Remembers which process became which real program, so that a wrapper is not sent back to itself."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._starts: dict[tuple[int, str], _Start] = {}
        self._commands: set[str] = set()

    def note(self, pid: int, argv: Sequence[str], programs: tuple[str, ...]) -> None:
        if process := self._host.describe(pid):
            _, outer = self._enclosing(process, argv[0])
            self._starts.pop((pid, argv[0]), None)
            self._starts[pid, argv[0]] = _Start(process.started, argv[1:], programs, outer.nesting + 1 if outer else 0)
            self._commands.add(argv[0])
            if len(self._starts) > _MOST_REMEMBERED:
                del self._starts[next(iter(self._starts))]

    def wrappers_passed(self, pid: int, argv: Sequence[str]) -> tuple[str, ...]:
        """The programs to pass over, if this call is a wrapper handing on its own call. Otherwise none."""
        if argv[0] not in self._commands or not (process := self._host.describe(pid)):
            return ()
        owner, start = self._enclosing(process, argv[0])
        if not start:
            return ()
        wraps = is_wrapper(start.programs[-1]) and (
            owner == pid or set(start.arguments) & set(argv) or not start.arguments
        )
        return start.programs if wraps or start.arguments == argv[1:] or start.nesting >= _MOST_NESTING else ()

    def _enclosing(self, process: Process | None, command: str) -> tuple[int, _Start | None]:
        while process and process.pid not in (1, os.getpid()):
            if (start := self._starts.get((process.pid, command))) and start.started == process.started:
                return process.pid, start
            process = self._host.describe(process.parent)
        return 0, None
