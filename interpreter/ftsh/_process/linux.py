"""All that is Linux-only in process control: the subreaper, pidfds and /proc."""

import contextlib
import os
import re
import resource
import select
import signal
import time
from collections.abc import Iterable, Mapping

from ftsh._process.host import Activity, Environment, Process, hidden_child, verify_identity
from ftsh._process.libc import libc

_PR_SET_CHILD_SUBREAPER = 36
_TICKS = os.sysconf("SC_CLK_TCK")
_UNLIMITED = resource.RLIM_INFINITY

# A mark rides in a soft limit, which outlives setsid(), `env -i` and any number of forks. Linux ignores
# the first and last of these limits, and the marks are too large for the second to be reached. A nested
# shell takes the next free one, and so leaves its parent's mark readable.
# They are given by number, since a Python that was built against an old C library lacks some of the names.
_CARRIERS = {10: b"Max file locks", 15: b"Max realtime timeout", 5: b"Max resident set"}
_CLOCK_BOOTTIME = 7
_SMALLEST_MARK = 1 << 62


def _read(path: str) -> bytes:
    """Empty if the process has gone. Any other trouble must not pass for that."""
    try:
        with open(path, "rb", buffering=0) as file:
            return file.readall()
    except (FileNotFoundError, ProcessLookupError, PermissionError):
        return b""


def _threads(pid: int) -> list[str]:
    try:
        return [f"/proc/{pid}/task/{thread}" for thread in os.listdir(f"/proc/{pid}/task")]
    except (FileNotFoundError, ProcessLookupError, PermissionError):
        return []


class _Marking:
    def __init__(self, carrier: int | None, usual: int) -> None:
        self._carrier = carrier
        self._usual = usual
        self.mark = 0
        self.environment: Environment = {}

    def __enter__(self) -> Environment:
        if self._carrier is not None:
            resource.setrlimit(self._carrier, (self.mark, _UNLIMITED))
        return self.environment

    def __exit__(self, *_: object) -> None:
        if self._carrier is not None:
            resource.setrlimit(self._carrier, (self._usual, _UNLIMITED))


class Linux:
    def __init__(self) -> None:
        self.adopting = False
        limits = {}
        for carrier in _CARRIERS:
            with contextlib.suppress(ValueError):  # the same Python refuses the number too
                limits[carrier] = resource.getrlimit(carrier)
        self._own = {
            carrier: soft
            for carrier, (soft, hard) in limits.items()
            if hard == _UNLIMITED and (soft == _UNLIMITED or soft >= _SMALLEST_MARK)
        }
        free = [carrier for carrier, soft in self._own.items() if soft == _UNLIMITED]
        self._carrier = next(iter(free or reversed(self._own)), None)
        self._marking = _Marking(self._carrier, self._own.get(self._carrier or 0, _UNLIMITED))
        self._mount_watch: select.poll | None = None
        self._mount_types: dict[bytes, str] = {}
        self._types_by_id: dict[bytes, str] = {}

    def adopt_orphans(self, adopt: bool) -> None:
        self.adopting = libc.prctl(_PR_SET_CHILD_SUBREAPER, int(adopt), 0, 0, 0) == 0 and adopt

    def refresh(self) -> Iterable[int]:
        if self.adopting:
            return self.children(os.getpid())
        return [int(name) for name in os.listdir("/proc") if name.isdigit()]

    def describe(self, pid: int) -> Process | None:
        head, _, tail = _read(f"/proc/{pid}/stat").rpartition(b") ")
        if not (fields := tail.split()):
            return hidden_child(pid)
        if fields[0] == b"X":
            return None
        state = fields[0].decode()
        if state == "Z" and int(fields[17]) > 1:  # only its first thread has ended
            state = "S"
        name = os.fsdecode(head.partition(b"(")[2])
        return Process(pid, int(fields[19]), int(fields[1]), int(fields[2]), int(fields[3]), state, name)

    def children(self, pid: int) -> list[int]:
        return [int(child) for thread in _threads(pid) for child in _read(f"{thread}/children").split()]

    def command_line(self, pid: int) -> list[str]:
        return [os.fsdecode(word) for word in _read(f"/proc/{pid}/cmdline").split(b"\0")[:-1]]

    def initial_environment(self, pid: int) -> list[bytes]:
        return _read(f"/proc/{pid}/environ").split(b"\0")[:-1]

    def start_time_now(self) -> float:
        return time.clock_gettime(_CLOCK_BOOTTIME) * _TICKS + 1

    def marking(self, mark: int, environment: Environment) -> _Marking:
        self._marking.mark, self._marking.environment = mark, environment
        return self._marking

    def mark_of(self, pid: int) -> int | None:
        return self._limits(pid).get(self._carrier or 0)

    def belongs_to_nested_shell(self, pid: int, mark: int) -> bool:
        expected = self._own | {self._carrier or 0: mark}
        return any(soft != expected.get(carrier, soft) for carrier, soft in self._limits(pid).items())

    def _limits(self, pid: int) -> dict[int, int]:
        """The marks on a process. Unlike prlimit(), this file shows those of other users too."""
        if not (text := _read(f"/proc/{pid}/limits")):
            return self._hidden_limits(pid)
        values = {carrier: text.partition(label)[2].split(maxsplit=1) for carrier, label in _CARRIERS.items()}
        return {
            carrier: int(words[0])
            for carrier, words in values.items()
            if words and words[0].isdigit() and int(words[0]) >= _SMALLEST_MARK
        }

    def _hidden_limits(self, pid: int) -> dict[int, int]:
        try:
            limits = {carrier: resource.prlimit(pid, carrier)[0] for carrier in self._own}
        except (OSError, AttributeError):
            return {}
        return {carrier: soft for carrier, soft in limits.items() if soft >= _SMALLEST_MARK}

    def send(self, process: Process, number: int) -> None:
        if not hasattr(signal, "pidfd_send_signal") or (descriptor := self.exit_descriptor(process)) is None:
            verify_identity(self, process)
            os.kill(process.pid, number)
            return
        try:
            signal.pidfd_send_signal(descriptor, number)
        finally:
            os.close(descriptor)

    def exit_descriptor(self, process: Process) -> int | None:
        try:
            descriptor = os.pidfd_open(process.pid)
        except (OSError, AttributeError):
            return None
        try:
            verify_identity(self, process)  # after opening: from here on the descriptor pins the identity
        except OSError:
            os.close(descriptor)
            return None
        return descriptor

    def activity(self, pid: int) -> Activity | None:
        threads = [activity for thread in _threads(pid) if (activity := _thread_activity(thread))]
        if not threads:
            return None
        doings = {activity.doing for activity in threads}
        doing = doings.pop() if len(doings) == 1 else "work" if "work" in doings else "something"
        if doing in ("children", "pipe") and _read(f"/proc/{pid}/timers"):
            doing = "something"
        return Activity(doing, sum(activity.switches for activity in threads))

    def umask(self) -> int:
        return int(_read("/proc/self/status").partition(b"\nUmask:")[2].split()[0], 8)

    def processors(self) -> list[int]:
        try:
            present = libc.sched_getcpu()
            return sorted(os.sched_getaffinity(0), key=lambda processor: processor != present)
        except (OSError, AttributeError):
            return []

    def run_on(self, pid: int, processors: list[int]) -> None:
        if processors:
            with contextlib.suppress(OSError, AttributeError):
                os.sched_setaffinity(pid, processors)

    def mount_types(self) -> Mapping[bytes, str]:
        if self._mount_watch is None:
            descriptor = os.open("/proc/self/mountinfo", os.O_RDONLY)
            self._mount_watch = select.poll()
            self._mount_watch.register(descriptor, select.POLLPRI)
        elif not self._mount_watch.poll(0) and self._mount_types:
            return self._mount_types
        self._mount_types = {}
        for line in _read("/proc/self/mountinfo").split(b"\n")[:-1]:
            fields = line.split(b" ")
            point = fields[4]
            if b"\\" in point:
                point = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point)
            kind = os.fsdecode(fields[fields.index(b"-", 6) + 1])
            self._mount_types[point] = self._types_by_id[fields[0]] = kind
        return self._mount_types

    def descriptor_type(self, descriptor: int) -> str | None:
        self.mount_types()
        words = _read(f"/proc/self/fdinfo/{descriptor}").partition(b"mnt_id:")[2].split()
        return self._types_by_id.get(words[0]) if words else None

    def reopen(self, descriptor: int) -> int | None:
        with contextlib.suppress(FileNotFoundError, PermissionError):
            return os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY)
        return None


def _thread_activity(folder: str) -> Activity | None:
    status = _read(f"{folder}/status")
    found = re.search(rb"\nState:\s(.).*\nSigCgt:\s(\w+).*\nvol\w+:\s(\d+)\nnonvol\w+:\s(\d+)", status, re.DOTALL)
    if not found:
        return None
    state, caught, switches = found[1], int(found[2], 16), int(found[3]) + int(found[4])
    if state != b"S":
        return Activity("stopped" if state in b"TZ" else "work", switches)
    # A thread shows S a moment before it leaves the processor. Only then has it a place to wait in.
    place = _read(f"{folder}/wchan")
    if place == b"0" and _read(f"{folder}/syscall").startswith(b"running"):
        return Activity("work", switches)
    # Catching SIGALRM means a timer that cannot be seen, unless it catches everything, as bash does.
    if caught >> (signal.SIGALRM - 1) & 1 and not caught >> (signal.SIGVTALRM - 1) & 1:
        return Activity("something", switches)
    if place.startswith(b"do_wait") or b"sigsuspend" in place:
        return Activity("children", switches)
    return Activity("pipe" if b"pipe_" in place else "something", switches)
