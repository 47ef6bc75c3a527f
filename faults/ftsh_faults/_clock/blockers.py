"""What a sleeping thread of a traced run waits for, and whether only the run itself can bring that about."""

import contextlib
import fcntl
import os
import re
import select
import socket
import struct
import termios
from collections.abc import Iterator
from enum import IntEnum

from ftsh_faults._trace.orders import TraceOrders
from ftsh_faults._trace.paths import CHANGES, OPENS, PathArgument, descriptor_path, resolved
from ftsh_faults._trace.processor import NAMES
from ftsh_faults._trace.ptrace import Memory, copy_descriptor
from ftsh_faults._trace.seccomp import is_one_of
from ftsh_faults._trace.tracee import AT_WORKING_FOLDER, Process, Syscall, Thread
from ftsh_faults._trace.tracer import Tracer

_ON_THE_RUN = frozenset(
    "wait4 waitid pause rt_sigsuspend rt_sigtimedwait nanosleep clock_nanosleep futex vfork clone clone3".split()  # noqa: SIM905
)
_ON_FIRST_DESCRIPTOR = frozenset(
    "read readv write writev accept accept4 connect recvfrom recvmsg recvmmsg sendto sendmsg sendfile".split()  # noqa: SIM905
)
_OWN_EVENTS = ("[eventfd]", "[timerfd]", "[signalfd]", "[pidfd]")
_READY = select.POLLIN | select.POLLOUT | select.POLLPRI
_PEER_NAME = 28
_SOCKET_TIMEOUTS = (20, 21, 66, 67)  # SO_RCVTIMEO and SO_SNDTIMEO, old and new


class Blocker(IntEnum):
    """From what leaves the clock free to what holds it."""

    RUN = 0
    TESTBED = 1  # which must be asked whether it has anything on its way
    CLIENT = 2  # a connection that somebody outside could make
    OUTSIDE = 3


class Blockers:
    """Whatever it does not know for certain counts as outside."""

    def __init__(self, tracer: Tracer, orders: TraceOrders, inherited: set[str]) -> None:
        self.silent_ports: set[int] = set()  # the supervisor's own, which never answer
        self._has_stubs = bool(orders.commands.stubbed)
        # Following links would wait on a sick mount, and only this process can end that wait.
        self._resolve = os.path.normpath if orders.fuse_folders else os.path.realpath
        self._tracer = tracer
        self._channel = f"{orders.private}/channel/"
        self._inherited = inherited
        self._is_isolated = orders.is_isolated  # no socket, FIFO or lock is shared with the machine
        self._made_here: set[str] = set()
        self._with_socket_timeouts: set[Process] = set()
        tracer.trap("socketpair", self._on_socketpair)
        tracer.trap("setsockopt", self._on_setsockopt, is_one_of(2, *_SOCKET_TIMEOUTS))
        for name in ("mknod", "mknodat"):
            tracer.trap(name, self._on_mknod)

    def of(self, thread: Thread, call: bytes, resumed: tuple[str, list[int]] | None) -> Blocker:
        """`call` is from /proc. `resumed` is the call that it first made, if it now sleeps in restart_syscall()."""
        try:
            number, *words = call.split()
            name, arguments = NAMES.get(int(number), ""), [int(word, 16) for word in words]
            if name == "restart_syscall":
                name, arguments = resumed or ("poll" if b"poll" in _place(thread) else "futex", arguments)
            return self._of_call(thread, name, arguments)
        except (OSError, ValueError):
            return Blocker.OUTSIDE

    def _of_call(self, thread: Thread, name: str, arguments: list[int]) -> Blocker:
        if name in _ON_THE_RUN:
            return Blocker.RUN
        if name in ("flock", "fcntl"):
            return Blocker.RUN if self._is_isolated or self._holds_lock(thread, arguments[0]) else Blocker.OUTSIDE
        if name in OPENS:
            return self._of_file(self._resolve(_opened_path(thread, OPENS[name], arguments)))
        descriptors = _awaited_descriptors(thread, name, arguments)
        if descriptors is None:
            return Blocker.OUTSIDE
        return max((self._of_descriptor(thread, descriptor) for descriptor in descriptors), default=Blocker.RUN)

    def _of_descriptor(self, thread: Thread, descriptor: int) -> Blocker:
        target = descriptor_path(thread.tid, descriptor)
        if target in self._inherited:
            return Blocker.OUTSIDE
        if target.startswith("pipe:") and self._has_stubs:  # it may be one that the testbed empties for a stub
            return Blocker.TESTBED
        if target.startswith("pipe:") or target.endswith(_OWN_EVENTS):
            return Blocker.RUN
        if target.endswith("[eventpoll]"):
            return self._of_call(thread, "epoll_wait", [descriptor])
        if target.startswith("socket:"):
            if thread.process in self._with_socket_timeouts:  # the kernel's timer, which the clock cannot move
                return Blocker.OUTSIDE
            return Blocker.RUN if target in self._made_here else self._of_socket(thread, descriptor)
        return self._of_file(target.removesuffix(" (deleted)"))

    def _of_file(self, path: str) -> Blocker:
        if path.startswith(self._channel):
            return Blocker.TESTBED
        is_ours = path in self._made_here or (self._is_isolated and not path.startswith("/dev/"))
        return Blocker.RUN if is_ours else Blocker.OUTSIDE

    def _of_socket(self, thread: Thread, descriptor: int) -> Blocker:
        with socket.socket(fileno=copy_descriptor(thread.process.pid, descriptor)) as copy:
            listens = copy.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
            if copy.family == socket.AF_UNIX and not listens:
                peer = struct.unpack("3i", copy.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
                return Blocker.RUN if self._is_isolated or peer in self._tracer.threads else Blocker.OUTSIDE
            own, peer_address = _ends(copy)
            if peer_address and peer_address[1] in self.silent_ports:
                return Blocker.RUN
            if not listens and any(fcntl.ioctl(copy, termios.TIOCOUTQ, bytes(4))):
                return Blocker.OUTSIDE  # the kernel has yet to deliver something
        if self._is_isolated:
            return Blocker.RUN
        others = list(self._all_ends())
        if listens:  # a server that the run itself talks to is the run's own
            return Blocker.RUN if own and any(peer and peer[1] == own[1] for _, peer in others) else Blocker.CLIENT
        is_local = own and peer_address and own[0] == peer_address[0]
        is_ours = is_local and peer_address and any(local and local[1] == peer_address[1] for local, _ in others)
        return Blocker.RUN if is_ours else Blocker.OUTSIDE

    def _open_files(self) -> Iterator[tuple[Process, int, str]]:
        for process in self._tracer.processes:
            with contextlib.suppress(OSError):
                for descriptor in map(int, os.listdir(f"/proc/{process.pid}/fd")):
                    yield process, descriptor, descriptor_path(process.pid, descriptor)

    def _all_ends(self) -> Iterator[tuple[tuple[str, int] | None, tuple[str, int] | None]]:
        for process, descriptor, target in self._open_files():
            if target.startswith("socket:") and target not in self._inherited:
                with socket.socket(fileno=copy_descriptor(process.pid, descriptor)) as copy:
                    yield _ends(copy)

    def _holds_lock(self, thread: Thread, descriptor: int) -> bool:
        wanted = descriptor_path(thread.tid, descriptor)
        for process, held, target in self._open_files():
            if target == wanted:
                with open(f"/proc/{process.pid}/fdinfo/{held}") as file:
                    if "\nlock:" in file.read():
                        return True
        return False

    def _on_socketpair(self, call: Syscall) -> None:
        def note(call: Syscall) -> None:
            if not call.result:
                pair = call.memory.unpack("ii", call.arguments[3])
                self._made_here.update(descriptor_path(call.thread.tid, descriptor) for descriptor in pair)

        call.afterwards(note)

    def _on_setsockopt(self, call: Syscall) -> None:
        if call.integer(1) == socket.SOL_SOCKET and any(call.memory.unpack("qq", call.arguments[3])):
            self._with_socket_timeouts.add(call.process)

    def _on_mknod(self, call: Syscall) -> None:
        self._made_here.add(resolved(call, CHANGES[call.name][0]))


def _place(thread: Thread) -> bytes:
    with open(f"/proc/{thread.tid}/wchan", "rb") as file:
        return file.read()


def _ends(copy: socket.socket) -> tuple[tuple[str, int] | None, tuple[str, int] | None]:
    """Its own address and its peer's, also while it is still connecting."""
    if copy.family not in (socket.AF_INET, socket.AF_INET6):
        return None, None
    own, peer = copy.getsockname()[:2], None
    with contextlib.suppress(OSError):
        raw = copy.getsockopt(socket.SOL_SOCKET, _PEER_NAME, 16 if copy.family == socket.AF_INET else 28)
        peer = (
            socket.inet_ntop(copy.family, raw[4:8] if copy.family == socket.AF_INET else raw[8:24]),
            int.from_bytes(raw[2:4]),
        )
    return own, peer


def _opened_path(thread: Thread, argument: PathArgument, arguments: list[int]) -> str:
    path = os.fsdecode(Memory(thread.tid).string(arguments[argument.path]))
    return os.path.join(descriptor_path(thread.tid, AT_WORKING_FOLDER), path)


def _awaited_descriptors(thread: Thread, name: str, arguments: list[int]) -> list[int] | None:
    memory = Memory(thread.tid)
    if name in _ON_FIRST_DESCRIPTOR:
        return arguments[:1]
    if name == "splice":
        return [arguments[0], arguments[2]]
    if name in ("poll", "ppoll"):
        entries = struct.iter_unpack("ihh", memory.read(arguments[0], 8 * (arguments[1] & 0xFFFFFFFF)))
        return [descriptor for descriptor, events, _ in entries if descriptor >= 0 and events & _READY]
    if name in ("select", "pselect6"):
        count = arguments[0] & 0xFFFFFFFF
        sets = [int.from_bytes(memory.read(address, -(-count // 8)), "little") for address in arguments[1:4] if address]
        return [descriptor for descriptor in range(count) if any(bits >> descriptor & 1 for bits in sets)]
    if name.startswith("epoll_"):
        with open(f"/proc/{thread.tid}/fdinfo/{arguments[0]}") as file:
            entries_text = re.findall(r"tfd: +(\d+) events: +(\w+)", file.read())
        return [int(descriptor) for descriptor, events in entries_text if int(events, 16) & _READY]
    return None
