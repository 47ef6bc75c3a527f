"""Noticing the writes that Landlock refuses, which a script may well ignore."""

import errno
import os

from ftsh_faults._trace.link import Link
from ftsh_faults._trace.paths import CHANGES, OPEN_FLAGS, OPENS, WRITING, PathArgument, open_flags, resolved
from ftsh_faults._trace.seccomp import has_bits
from ftsh_faults._trace.tracee import Syscall
from ftsh_faults._trace.tracer import Tracer

_REFUSED = (-errno.EACCES, -errno.EROFS)


class Refusals:
    """The supervisor is not confined, so it can tell whether the user would have been allowed."""

    def __init__(self, tracer: Tracer, link: Link) -> None:
        self._link = link
        for name in (*OPENS, *CHANGES):
            condition = has_bits(OPEN_FLAGS[name], WRITING) if name in OPEN_FLAGS else None
            tracer.trap(name, lambda call: call.afterwards(self._on_end), condition)

    def _on_end(self, call: Syscall) -> None:
        if call.result not in _REFUSED or (call.name in OPENS and not open_flags(call) & WRITING):
            return
        arguments: tuple[PathArgument, ...] = (OPENS[call.name],) if call.name in OPENS else CHANGES[call.name]
        path = resolved(call, arguments[-1])
        needed = path if call.name in OPENS and os.path.exists(path) else os.path.dirname(path)
        is_harmless = "/__pycache__" in path or (path.startswith("/dev/") and not path.startswith("/dev/shm/"))
        if os.access(needed, os.W_OK) and not is_harmless:
            self._link.tell("refused", path=path)
