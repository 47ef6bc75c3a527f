"""The line that a shell is at, read from its memory. The script runs as ever, and cannot tell."""

import contextlib
import os
import struct
from dataclasses import dataclass, replace

from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import OPEN_FLAGS, OPENS, absolute, descriptor_path
from ftsh_faults._trace.seccomp import is_one_of
from ftsh_faults._trace.tracee import AT_WORKING_FOLDER, Process, Syscall, Thread
from ftsh_faults._trace.tracer import Tracer

AT_ENTRY = 9
_MOST_FILES = 64


def entry_point(pid: int) -> int:
    """Where its program was loaded."""
    with open(f"/proc/{pid}/auxv", "rb", buffering=0) as file:
        return int(dict(struct.iter_unpack("QQ", file.readall()))[AT_ENTRY])


@dataclass(frozen=True, slots=True)
class _Shell:
    line_at: int
    files: tuple[str, ...] = ()  # all that it has opened to read: its script, what it sourced, and some data


class Lines:
    """Says where a call came from, as far as the tracer can see. `_source` makes a place of that."""

    def __init__(self, tracer: Tracer, orders: TraceOrders) -> None:
        self._offsets = orders.line_offsets
        self._shells: dict[Process, _Shell] = {}
        if self._offsets:
            for name, flags in OPEN_FLAGS.items():  # the loader and the C library always add O_CLOEXEC
                tracer.trap(name, self._on_open, is_one_of(flags, os.O_RDONLY))
            tracer.on_fork.append(self._on_fork)
            tracer.on_exec.append(self._on_exec)
            tracer.on_exit.append(self._on_exit)

    def origin(self, call: Syscall) -> dict[str, object]:
        process = call.process
        origin: dict[str, object] = {"program": process.program, "argv": process.argv[:8]}
        if shell := self._shells.get(process):
            with contextlib.suppress(OSError):
                origin = {"files": shell.files, "line": call.memory.unpack("i", shell.line_at)[0]}
        elif process.parent:
            with contextlib.suppress(OSError):
                origin["cwd"] = descriptor_path(process.parent.pid, AT_WORKING_FOLDER)
        return origin

    def _on_open(self, call: Syscall) -> None:
        shell = self._shells.get(call.process)
        if shell and len(shell.files) < _MOST_FILES:
            path = os.path.normpath(absolute(call, OPENS[call.name]))
            if path not in shell.files and not path.startswith(("/dev/", "/proc/")):
                self._shells[call.process] = replace(shell, files=(*shell.files, path))

    def _on_fork(self, parent: Process, child: Process) -> None:
        if shell := self._shells.get(parent):
            self._shells[child] = shell

    def _on_exec(self, thread: Thread, call: Syscall | None) -> None:
        self._shells.pop(thread.process, None)
        if (offset := self._offsets.get(os.readlink(f"/proc/{thread.tid}/exe"))) is not None:
            self._shells[thread.process] = _Shell(entry_point(thread.tid) + offset)

    def _on_exit(self, process: Process, status: int) -> None:
        self._shells.pop(process, None)
