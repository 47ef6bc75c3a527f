"""The line that a shell is at, read from its memory. The script runs as ever, and cannot tell."""

import contextlib
import os
import struct
from dataclasses import dataclass, replace

from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import OPEN_FLAGS, OPENS, absolute, descriptor_path
from ftsh_faults._trace.ptrace import Memory
from ftsh_faults._trace.seccomp import is_one_of
from ftsh_faults._trace.tracee import AT_WORKING_FOLDER, Process, Syscall, Thread
from ftsh_faults._trace.tracer import Tracer

AT_ENTRY = 9
_MOST_FILES = 64
_NO_SCRIPTS = ("/dev/", "/proc/", "/usr/lib/locale/", "/usr/share/locale/", "/usr/share/terminfo/", "/lib/terminfo/")
_FIRST_LINES = range(1, 9)


def entry_point(pid: int) -> int:
    """Where its program was loaded."""
    with open(f"/proc/{pid}/auxv", "rb", buffering=0) as file:
        return int(dict(struct.iter_unpack("QQ", file.readall()))[AT_ENTRY])


def named_script(pid: int) -> tuple[str, ...]:
    with open(f"/proc/{pid}/cmdline", "rb") as file:
        words = os.fsdecode(file.read()).split("\0")[1:-1]
    named = [word for word in words if not word.startswith("-")][: "-c" not in words]
    return tuple(os.path.normpath(os.path.join(descriptor_path(pid, AT_WORKING_FOLDER), word)) for word in named)


@dataclass(frozen=True, slots=True)
class _Shell:
    line_at: int
    files: tuple[str, ...] = ()  # all that it has opened to read: its script, what it sourced, and some data


class Lines:
    """Says where a call came from, as far as the tracer can see. `_source` makes a place of that."""

    def __init__(self, tracer: Tracer, orders: TraceOrders) -> None:
        self._offsets = orders.line_offsets
        self._shells: dict[Process, _Shell] = {}
        self._follows_sources = orders.follows_sources
        self._no_shells: set[str] = set()
        if self._offsets:
            for name, flags in OPEN_FLAGS.items() if orders.follows_sources else ():  # libraries add O_CLOEXEC
                tracer.trap(name, self._on_open, is_one_of(flags, os.O_RDONLY))
            tracer.on_fork.append(self._on_fork)
            tracer.on_exec.append(self._on_exec)
            tracer.on_exit.append(self._on_exit)

    def files_of(self, process: Process) -> tuple[str, ...] | None:
        return self._shells[process].files if process in self._shells else None

    def origin(self, call: Syscall) -> dict[str, object]:
        process = call.process
        origin: dict[str, object] = {"program": process.program, "argv": process.argv[:8]}
        if shell := self._shells.get(process):
            with contextlib.suppress(OSError):
                origin = {"files": shell.files, "line": struct.unpack("i", call.memory.read_once(shell.line_at, 4))[0]}
                if origin["line"] in _FIRST_LINES:
                    origin["outer_lines"] = self._outer_lines(process)
                if process.argv[2:] and "-c" in process.argv[1:-1]:
                    origin["inline"] = process.argv[process.argv.index("-c") + 1]
        elif process.parent:
            with contextlib.suppress(OSError):
                origin["cwd"] = descriptor_path(process.parent.pid, AT_WORKING_FOLDER)
        return origin

    def _outer_lines(self, process: Process) -> list[int]:
        """In backquotes dash counts from 1 again. The shells that wait for the output know where that is."""
        lines: list[int] = []
        for outer in process.lineage()[1:]:
            if outer.argv is not process.argv or not (shell := self._shells.get(outer)):
                break
            lines += struct.unpack("i", Memory(outer.pid).read_once(shell.line_at, 4))
        return lines

    def _on_open(self, call: Syscall) -> None:
        shell = self._shells.get(call.process)
        if shell and len(shell.files) < _MOST_FILES:
            path = os.path.normpath(absolute(call, OPENS[call.name]))
            if path not in shell.files and not (path.startswith(_NO_SCRIPTS) or "/gconv/" in path):
                self._shells[call.process] = replace(shell, files=(*shell.files, path))

    def _on_fork(self, parent: Process, child: Process) -> None:
        if shell := self._shells.get(parent):
            self._shells[child] = shell

    def _on_exec(self, thread: Thread, call: Syscall | None) -> None:
        process = thread.process
        self._shells.pop(process, None)
        if process.program in self._no_shells and call and not call.is_settled:
            return
        if (offset := self._offsets.get(os.readlink(f"/proc/{thread.tid}/exe"))) is not None:
            files = () if self._follows_sources else named_script(thread.tid)
            self._shells[process] = _Shell(entry_point(thread.tid) + offset, files)
        elif call and not call.is_settled and process.program.startswith("/usr/"):
            self._no_shells.add(process.program)

    def _on_exit(self, process: Process, status: int) -> None:
        self._shells.pop(process, None)
