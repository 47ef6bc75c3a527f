"""The helper that cancels a shell's commands if the shell itself is killed.

It is a sleeping `sh` on a pipe from the shell. Only when that pipe closes unannounced does it
become Python, and read from a shared file which commands were running.
"""

import contextlib
import os
import signal
import struct
from collections.abc import Iterator

from ftsh._process.family import Families, Family
from ftsh._process.host import Environment, Host
from ftsh._process.python import python_command
from ftsh._process.scratch import unlinked_file
from ftsh._process.spawn import start_helper

_RECORD = struct.Struct("qqd")  # mark, leader, and a time by which the leader had started
_BLANK = bytes(_RECORD.size)
_LEDGER_DESCRIPTOR = 3
_SLEEP = 'read line; exec "$@"'


class Guardian:
    def __init__(self, host: Host, families: Families, environment: Environment, wanted: bool) -> None:
        self._wanted = wanted
        self._host = host
        self._families = families
        self._environment = environment
        self._process: Family | None = None
        self._ledger = -1
        self._lifeline = -1
        self._slots: dict[Family, int] = {}
        self._free_slots: list[int] = []

    def record(self, family: Family) -> None:
        """Call before starting the command, for its mark, and again after, for its leader."""
        if not self._wanted:
            return
        if self._process is None or self._process.status is not None:
            self._start()
        if family not in self._slots:
            self._slots[family] = self._free_slots.pop() if self._free_slots else len(self._slots)
        self._note(family, family.pid)

    def take_leave(self, family: Family) -> None:
        """In a forked child: sign the ledger, in case the shell dies before it can, and let go of the pipe."""
        if family in self._slots:
            self._note(family, os.getpid())
        self._let_go()

    def erase(self, family: Family) -> None:
        if (slot := self._slots.pop(family, None)) is not None:
            self._write(slot, _BLANK)
            self._free_slots.append(slot)

    def dismiss(self) -> None:
        if self._process and self._process.status is None:
            os.kill(self._process.pid, signal.SIGKILL)  # an unreaped child, so the pid is still its own
            os.waitpid(self._process.pid, 0)
            self._families.disown(self._process)
        self._process = None
        self._let_go()

    def _note(self, family: Family, leader: int) -> None:
        self._write(self._slots[family], _RECORD.pack(family.mark, leader, self._host.start_time_now()))

    def _let_go(self) -> None:
        if self._lifeline >= 0:
            os.close(self._lifeline)
            self._lifeline = -1

    def _write(self, slot: int, record: bytes) -> None:
        try:  # noqa: SIM105 - this runs three times a command
            os.pwrite(self._ledger, record, slot * _RECORD.size)
        except OSError:
            pass

    def _start(self) -> None:
        """Without processes or descriptors to spare, commands go unguarded until the next try."""
        self.dismiss()
        with contextlib.suppress(OSError):
            if self._ledger < 0:
                self._ledger = _new_ledger()
            watched, self._lifeline = os.pipe()
            try:
                pid = self._spawn(watched)
            finally:
                os.close(watched)
            self._process = self._families.new()
            self._families.add(self._process, pid)
            del self._families.open[self._process]

    def _spawn(self, watched: int) -> int:
        words = ["ftsh-guardian", *python_command("ftsh._process.aftermath")]
        return start_helper(_SLEEP, words, {0: watched, _LEDGER_DESCRIPTOR: self._ledger}, self._environment)


def _new_ledger() -> int:
    try:
        return os.memfd_create("ftsh")
    except (AttributeError, OSError):
        return unlinked_file(b"/tmp")


def recorded_commands() -> Iterator[tuple[int, int, float]]:
    """In the woken guardian: the mark, the leader and its latest start of each command that was running."""
    ledger = os.pread(_LEDGER_DESCRIPTOR, os.fstat(_LEDGER_DESCRIPTOR).st_size, 0)
    return (record for record in _RECORD.iter_unpack(ledger) if record[0])
