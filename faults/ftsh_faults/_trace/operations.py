"""A script's own `cd` and redirections, which a sweep fails as it fails commands, and the way that its data takes."""

import os
import stat

from ftsh_faults._trace.lines import Lines
from ftsh_faults._trace.link import Link
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import CHANGES, OPEN_FLAGS, OPENS, OTHER_READS, WRITING, open_flags, resolved
from ftsh_faults._trace.seccomp import has_bits
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer

_INSTALLED = ("/usr/lib", "/usr/share/", "/usr/bin/", "/usr/sbin/", "/lib", "/etc/ld.so")
_MOVES = ("rename", "renameat", "renameat2")


def holds_data(path: str, private: str) -> bool:
    """Devices, caches of bytecode, here-documents and the testbed's own files do not."""
    if path.startswith(("/dev/shm/", f"{private}/work", f"{private}/scratch")):
        return "/__pycache__/" not in path
    is_special = path.startswith(("/dev/", "/proc/", "/sys/", "/memfd:", f"{private}/"))
    return path.startswith("/") and not (is_special or "/__pycache__/" in path or "/sh-thd" in path)


def is_script(process: Process, lines: Lines) -> bool:
    """Whether it is a shell or the run's own program. An ftsh asks the testbed by itself."""
    if process.is_exempt or process.is_ftsh:
        return False
    return lines.files_of(process) is not None or process.program == process.lineage()[-1].program


class Operations:
    """Asks the testbed about each one as about a call, under the names `cd` and `>`."""

    def __init__(self, tracer: Tracer, link: Link, orders: TraceOrders, lines: Lines) -> None:
        self._link = link
        self._lines = lines
        self._orders = orders
        self._now = tracer.now
        if "cd" in orders.operations:
            tracer.trap("chdir", self._on_chdir)
        if ">" in orders.operations:
            for name in OPENS:
                is_narrowed = name in OPEN_FLAGS and not orders.follows_data
                tracer.trap(name, self._on_open, has_bits(OPEN_FLAGS[name], WRITING) if is_narrowed else None)
        for name in _MOVES if orders.follows_data else ():
            tracer.trap(name, self._on_move)
        self._refused: tuple[Process, str, int] | None = None

    def _on_chdir(self, call: Syscall) -> None:
        path = resolved(call, OTHER_READS["chdir"])
        if self._refused and self._refused[:2] == (call.process, path):
            call.answer(-self._refused[2])  # bash tries once more, with the path as it was given
            self._refused = None
        elif is_script(call.process, self._lines) and (code := self._ask(call, "cd", path)):
            is_bash = os.readlink(f"/proc/{call.thread.tid}/exe").endswith("/bash")
            self._refused = (call.process, path, code) if is_bash else None

    def _on_open(self, call: Syscall) -> None:
        path, flags = resolved(call, OPENS[call.name]), open_flags(call)
        if call.process.is_ftsh or not holds_data(path, self._orders.private):
            return
        if not flags & WRITING:
            if not path.startswith(_INSTALLED) and os.path.isfile(path):
                self._tell(call, "read", path)
        elif not os.path.exists(path) or stat.S_ISREG(os.stat(path).st_mode):
            self._tell(call, "make" if flags & os.O_EXCL else "append" if flags & os.O_APPEND else "write", path)
            if is_script(call.process, self._lines):
                self._ask(call, ">", path)

    def _on_move(self, call: Syscall) -> None:
        self._tell(call, "move", *(resolved(call, argument) for argument in CHANGES[call.name]))

    def _tell(self, call: Syscall, how: str, *paths: str) -> None:
        if self._orders.follows_data:
            origin = self._lines.origin(call) if is_script(call.process, self._lines) else None
            self._link.tell("used", how=how, paths=paths, call=call.process.call, origin=origin, time=self._now())

    def _ask(self, call: Syscall, command: str, path: str) -> int | None:
        """The errno that it fails with, if any."""
        origin = self._lines.origin(call)
        effect = self._link.ask("operation", argv=[command, path], call=call.process.call, origin=origin)
        if code := effect.get("errno"):
            call.answer(-code)
        return int(code) if code else None
