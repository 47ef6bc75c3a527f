"""The portable host, through psutil. With no subreaper, it finds orphans by a mark in their environment."""

import contextlib
import os
import time
from collections.abc import Iterable, Mapping

import psutil

from ftsh._process.host import Activity, Environment, Process, hidden_child, verify_identity

_MARKS = b"FTSH_MARKS"
_STATES: dict[str, str] = {
    psutil.STATUS_RUNNING: "R",
    psutil.STATUS_DISK_SLEEP: "D",
    psutil.STATUS_STOPPED: "T",
    psutil.STATUS_TRACING_STOP: "t",
    psutil.STATUS_ZOMBIE: "Z",
    psutil.STATUS_DEAD: "Z",
}
_GONE = (psutil.Error, ProcessLookupError, PermissionError, FileNotFoundError)
_CLOCK_TOLERANCE = 2
_TRIES_DURING_EXEC = 20


class Posix:
    def __init__(self) -> None:
        self.adopting = False
        self._children: dict[int, list[int]] = {}
        self._depth = len(os.environb.get(_MARKS, b"").split())

    def adopt_orphans(self, adopt: bool) -> None:
        """POSIX has no way to."""

    def refresh(self) -> Iterable[int]:
        self._children = {}
        pids = psutil.pids()
        for pid in pids:
            with contextlib.suppress(*_GONE):
                self._children.setdefault(psutil.Process(pid).ppid(), []).append(pid)
        return pids

    def describe(self, pid: int) -> Process | None:
        try:
            process = psutil.Process(pid)
            with process.oneshot():
                state = _STATES.get(process.status(), "S")
                started, parent, name = process.create_time(), process.ppid(), process.name()
            return Process(pid, started, parent, os.getpgid(pid), os.getsid(pid), state, name)
        except _GONE:
            return hidden_child(pid)

    def children(self, pid: int) -> list[int]:
        return self._children.get(pid, [])

    def command_line(self, pid: int) -> list[str]:
        try:
            return psutil.Process(pid).cmdline()
        except _GONE:
            return []

    def initial_environment(self, pid: int) -> list[bytes]:
        try:
            return [os.fsencode(f"{name}={value}") for name, value in psutil.Process(pid).environ().items()]
        except _GONE:
            return []

    def start_time_now(self) -> float:
        return time.time() + _CLOCK_TOLERANCE

    def marking(self, mark: int, environment: Environment) -> contextlib.nullcontext[Environment]:
        outer = os.environb.get(_MARKS, b"").split()
        return contextlib.nullcontext({**environment, _MARKS: b" ".join([*outer, b"%d" % mark])})

    def mark_of(self, pid: int) -> int | None:
        marks = self._marks(pid)[self._depth :]
        return int(marks[0]) if marks and marks[0].isdigit() else None

    def belongs_to_nested_shell(self, pid: int, mark: int) -> bool:
        return len(self._marks(pid)) > self._depth + 1

    def _marks(self, pid: int) -> list[bytes]:
        for _ in range(_TRIES_DURING_EXEC):  # in the middle of exec, a process shows no environment
            if (entries := self.initial_environment(pid)) or not (now := self.describe(pid)) or now.state not in "RD":
                break
            time.sleep(0.001)
        for entry in entries or self.initial_environment(pid):
            if entry.startswith(_MARKS + b"="):
                return entry.partition(b"=")[2].split()
        return []

    def send(self, process: Process, number: int) -> None:
        verify_identity(self, process)
        os.kill(process.pid, number)

    def exit_descriptor(self, process: Process) -> int | None:
        return None

    def activity(self, pid: int) -> Activity | None:
        try:
            process = psutil.Process(pid)
            state, switches = _STATES.get(process.status(), "S"), sum(process.num_ctx_switches())
        except _GONE:
            return None
        return Activity("something" if state == "S" else "work" if state in "RD" else "stopped", switches)

    def umask(self) -> int:
        mask = os.umask(0o077)  # other threads may see this for a moment, so err on the private side
        os.umask(mask)
        return mask

    def processors(self) -> list[int]:
        return []

    def run_on(self, pid: int, processors: list[int]) -> None:
        """POSIX has no way to."""

    def mount_types(self) -> Mapping[bytes, str]:
        return {os.fsencode(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}

    def descriptor_type(self, descriptor: int) -> str | None:
        return None

    def reopen(self, descriptor: int) -> int | None:
        return None
