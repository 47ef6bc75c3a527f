"""Noting which files each call writes, for a tape."""

import os

from ftsh_faults._trace.link import Link
from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import CHANGES, OPEN_FLAGS, OPENS, WRITING, open_flags, resolved
from ftsh_faults._trace.seccomp import has_bits
from ftsh_faults._trace.tracee import Process, Syscall
from ftsh_faults._trace.tracer import Tracer

_PRIVATE_MODES = {"open": (2, 0o600), "openat": (3, 0o600), "mkdir": (1, 0o700), "mkdirat": (2, 0o700)}


class Recording:
    """The testbed reads the files while the call's process is still stopped at its exit."""

    def __init__(self, tracer: Tracer, link: Link, orders: TraceOrders) -> None:
        self._link = link
        self._orders = orders
        self._written: dict[Process, dict[str, None]] = {}
        self._temporary: dict[str, None] = {}
        self._reported: set[Process] = set()
        for name in (*OPENS, *CHANGES):
            tracer.trap(name, self._on_change, has_bits(OPEN_FLAGS[name], WRITING) if name in OPEN_FLAGS else None)
        tracer.trap("exit_group", lambda call: self._on_end(call.process, call.integer(0) & 0xFF))
        tracer.on_exit.append(self._on_end)

    def _on_change(self, call: Syscall) -> None:
        def note(call: Syscall) -> None:
            if call.result >= 0:
                self._temporary.update(dict.fromkeys(paths) if _makes_temporary_name(call) else {})
                for process in filter(lambda process: process.own_calls, call.process.lineage()):
                    self._written.setdefault(process, {}).update(dict.fromkeys(paths))

        if call.name in OPENS and not open_flags(call) & WRITING:
            return
        paths = [resolved(call, one) for one in ((OPENS[call.name],) if call.name in OPENS else CHANGES[call.name])]
        if all(
            path.startswith("/") and not path.startswith(("/dev/", "/proc/", self._orders.private)) for path in paths
        ):
            call.afterwards(note)

    def _on_end(self, process: Process, status: int) -> None:
        if process.own_calls and process not in self._reported:
            self._reported.add(process)
            temporary = [*self._temporary, *(str(one.pid) for one in process.lineage())]
            paths = list(self._written.pop(process, ()))
            self._link.ask("wrote", call=process.own_calls[-1], paths=paths, temporary=temporary, status=status)


def _makes_temporary_name(call: Syscall) -> bool:
    """mktemp and its like make a new file or folder that only its owner may use."""
    place, mode = _PRIVATE_MODES.get(call.name, (0, -1))
    return call.arguments[place] & 0o777 == mode and (call.name not in OPENS or bool(open_flags(call) & os.O_EXCL))
