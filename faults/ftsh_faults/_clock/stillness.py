"""Knowing that no thread of a traced run is at work.

The kernel wakes a thread as a signal or a byte is sent, so nothing can be in flight unseen. The threads
are read twice: if none has run in between, there was a moment at which all of them were asleep.
"""

import os
import re

from ftsh_faults._trace.ptrace import ALL_CHILDREN, read_whole
from ftsh_faults._trace.tracee import Thread
from ftsh_faults._trace.tracer import Tracer

Sleepers = dict[Thread, tuple[bytes, bytes]]  # with each one's count of turns on the processor, and its system call


def _read(tid: int, name: str) -> bytes:
    return read_whole(f"/proc/{tid}/{name}")


class Stillness:
    """Looks at the kernel's own account of each thread, so a busy machine changes nothing."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer
        self._suspect: Thread | None = None  # the last one that was found at work, and is looked at first

    def sleepers(self, may_be_on_fuse: bool = False) -> Sleepers | None:
        """None if any thread is at work. One that is stopped, or has ended before its siblings, is left out."""
        threads, found = self._tracer.threads, {}
        first = [self._suspect] if self._suspect and self._suspect.tid in threads else []
        for thread in (*first, *reversed(threads.values())):
            try:
                status = _read(thread.tid, "status")
                state = status[status.index(b"\nState:\t") + 8 :][:1]
                if state == b"S" or (state == b"D" and _waits_in_state_d(thread, status, may_be_on_fuse)):
                    # A thread shows S a moment before it leaves the processor. This file says whether it has.
                    if (call := _read(thread.tid, "syscall")).startswith(b"running"):
                        return None
                    found[thread] = status[status.rindex(b"\nvoluntary") :], call
                    continue
            except (OSError, ValueError):
                return None
            if not (state == b"t" and thread.is_stopped) and not (state == b"Z" and thread.process.threads > 1):
                self._suspect = thread
                return None
        return found

    def has_lasted(self, sleepers: Sleepers, may_be_on_fuse: bool = False) -> bool:
        flags = os.WEXITED | os.WSTOPPED | os.WNOHANG | os.WNOWAIT | ALL_CHILDREN
        return self.sleepers(may_be_on_fuse) == sleepers and not os.waitid(os.P_ALL, 0, flags)


def _waits_in_state_d(thread: Thread, status: bytes, may_be_on_fuse: bool) -> bool:
    """The parent of a vfork does. So does a thread on a FUSE mount, but a signal is about to end that wait."""
    if _read(thread.tid, "wchan").startswith((b"kernel_clone", b"wait_for_vfork")):
        return True
    return may_be_on_fuse and is_on_fuse(thread) and not re.search(rb"Pnd:\t0*[1-9a-f]", status)


def is_on_fuse(thread: Thread) -> bool:
    try:
        return _read(thread.tid, "wchan").startswith((b"request_wait_answer", b"fuse_", b"__fuse_"))
    except OSError:
        return False
