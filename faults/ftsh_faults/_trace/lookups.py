"""Answering a shell's look for a command: a stub is on any PATH, and a missing program on none."""

import contextlib
import errno
import os
import re

from ftsh_faults._trace.link import Link
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import EMPTY_PATH, LOOKUPS, absolute
from ftsh_faults._trace.ptrace import Memory
from ftsh_faults._trace.seccomp import lacks_bits
from ftsh_faults._trace.tracee import Syscall
from ftsh_faults._trace.tracer import Tracer

SYSTEM_FOLDERS = ("/usr/bin", "/bin")
_LARGEST_HEAP = 32 << 20


def is_program(path: str) -> bool:
    return os.access(path, os.X_OK) and not os.path.isdir(path)


class Lookups:
    """A look at a file that is not there is sent to the shim, and one at a hidden program fails."""

    def __init__(self, tracer: Tracer, link: Link, orders: TraceOrders, search_path: list[str]) -> None:
        self._link = link
        self._private = orders.private
        self._hidden = orders.commands.hidden
        self._search_path = set(search_path)
        present = orders.commands.present
        self._absent = {name for name in present if not any(is_program(f"{to}/{name}") for to in SYSTEM_FOLDERS)}
        if self._absent or self._hidden:
            for name, argument in LOOKUPS.items():
                tracer.trap(
                    name, self._on_lookup, None if argument.flags is None else lacks_bits(argument.flags, EMPTY_PATH)
                )

    def _on_lookup(self, call: Syscall) -> None:
        argument = LOOKUPS[call.name]
        folder, _, name = call.text(argument.path).rpartition("/")
        if (name not in self._absent and name not in self._hidden) or call.process.is_exempt or not self._link.is_open:
            return
        path = absolute(call, argument)
        if name in self._hidden:
            exists = is_program(path)
            if exists or (not os.path.lexists(path) and self._is_on_path(call, folder)):
                self._link.tell("looked_up", command=name)
                if self._hidden[name] == errno.EACCES:
                    call.change(argument.path, call.push(os.fsencode(f"{self._private}/unrunnable\0")))
                else:
                    call.answer(-errno.ENOENT)
        elif not os.path.lexists(path) and self._is_on_path(call, folder) and not self._is_installed(name, folder):
            call.change(argument.path, call.push(os.fsencode(f"{self._private}/shim\0")))

    def _is_installed(self, name: str, folder: str) -> bool:
        """Then the search will come to the real one, which a fault that does not fire must find."""
        return folder in self._search_path and any(is_program(f"{to}/{name}") for to in self._search_path)

    def _is_on_path(self, call: Syscall, folder: str) -> bool:
        """`/etc/docker` must not come to exist because docker has a stub."""
        if folder in self._search_path or os.path.basename(folder) in ("bin", "sbin"):
            return True
        return bool(folder) and _holds_search_path(call.process.pid, os.fsencode(folder))


def _holds_search_path(pid: int, folder: bytes) -> bool:
    """A shell need not export the PATH that it was given, so the only trace of it is in the shell's memory."""
    entry = re.escape(folder)
    pattern = rb"""(?<!\w)PATH=["']?(?:[^\0\n]*:)?%s[:\0\s;"']|\0%s:/|:%s[:\0]""" % (entry, entry, entry)
    with contextlib.suppress(OSError), open(f"/proc/{pid}/maps") as maps:
        for start, end in re.findall(r"(?m)^(\w+)-(\w+) .*\[(?:heap|stack)\]$", maps.read()):
            length = min(int(end, 16) - int(start, 16), _LARGEST_HEAP)
            if re.search(pattern, Memory(pid).read_once(int(start, 16), length)):
                return True
    return False
