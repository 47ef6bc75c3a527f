"""The kernel's requests on another process: ptrace(2), its memory and its descriptors."""

import ctypes
import errno
import os
import struct
from collections.abc import Iterator
from itertools import takewhile

from ftsh._internal import os_error
from ftsh_faults._trace.processor import BREAK_ON_EXECUTION, BREAKPOINT_ADDRESS, BREAKPOINT_CONTROL, NUMBERS, PAGE

CONTINUE, GET_REGISTERS, SET_REGISTERS, TO_SYSCALL_EXIT = 7, 12, 13, 24
GET_EVENT_MESSAGE, SEIZE, INTERRUPT, LISTEN = 0x4201, 0x4206, 0x4207, 0x4208
EVENT_FORK, EVENT_VFORK, EVENT_CLONE, EVENT_EXEC, EVENT_SECCOMP, EVENT_STOP = 1, 2, 3, 4, 7, 128
_POKE_USER, _SET_SIGNAL_MASK = 6, 0x420B
SYSCALL_STOP = 0x85
ALL_CHILDREN = 0x40000000

_MARK_SYSCALL_STOPS, _KILL_ON_EXIT = 1, 1 << 20
_EVENTS = (EVENT_FORK, EVENT_VFORK, EVENT_CLONE, EVENT_EXEC, EVENT_SECCOMP)
OPTIONS = _MARK_SYSCALL_STOPS | _KILL_ON_EXIT | sum(1 << event for event in _EVENTS)

_libc = ctypes.CDLL(None, use_errno=True)
_long = ctypes.c_long
_CHUNK = 16384


def syscall(number: int, *arguments: int | bytes | None) -> int:
    result: int = _libc.syscall(_long(number), *(_long(a) if isinstance(a, int) else a for a in arguments))
    if result < 0:
        raise os_error(ctypes.get_errno())
    return result


def request(what: int, tid: int, data: int = 0) -> None:
    """Raises ProcessLookupError if the thread was killed meanwhile."""
    if _libc.ptrace(what, tid, None, _long(data)) < 0:
        raise os_error(ctypes.get_errno())


def set_breakpoint(tid: int, address: int) -> None:
    """In hardware, so that the program's code stays as it is. Neither a fork nor an exec keeps it."""
    for offset, value in ((BREAKPOINT_ADDRESS, address), (BREAKPOINT_CONTROL, BREAK_ON_EXECUTION)):
        if _libc.ptrace(_POKE_USER, tid, _long(offset), _long(value)) < 0:
            raise os_error(ctypes.get_errno())


def unblock_signals(tid: int) -> None:
    if _libc.ptrace(_SET_SIGNAL_MASK, tid, _long(8), bytes(8)) < 0:
        raise os_error(ctypes.get_errno())


def event_message(tid: int) -> int:
    message = ctypes.c_ulong()
    request(GET_EVENT_MESSAGE, tid, ctypes.addressof(message))
    return message.value


def copy_descriptor(pid: int, descriptor: int) -> int:
    """Our own copy of another process's open file. Raises OSError; Docker's default filter refuses it."""
    process = syscall(434, pid, 0)  # pidfd_open, which not every Python has
    try:
        return syscall(NUMBERS["pidfd_getfd"], process, descriptor, 0)
    finally:
        os.close(process)


def read_whole(path: str) -> bytes:
    """A file of /proc, in the fewest system calls."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        data = chunk = os.read(descriptor, _CHUNK)
        while len(chunk) == _CHUNK:
            data += (chunk := os.read(descriptor, _CHUNK))
        return data
    finally:
        os.close(descriptor)


_page = ctypes.create_string_buffer(PAGE)
_local = (_long * 2)()
_remote = (_long * 2)()
_ONE, _ZERO = _long(1), _long(0)


class Memory:
    """The memory of a thread that is stopped. Pages are cached, so use one only for one stop. Raises OSError."""

    __slots__ = ("_pages", "_tid")

    def __init__(self, tid: int) -> None:
        self._tid = tid
        self._pages: dict[int, bytes] = {}

    def read(self, address: int, length: int) -> bytes:
        data = b""
        while len(data) < length:
            at = address + len(data)
            data += self._page(at)[at % PAGE : at % PAGE + length - len(data)]
        return data

    def read_once(self, address: int, length: int) -> bytes:
        """For a large stretch, which is not cached."""
        buffer = ctypes.create_string_buffer(length)
        self._transfer(_libc.process_vm_readv, ctypes.addressof(buffer), address, length)
        return buffer.raw

    def unpack(self, layout: str, address: int) -> tuple[int, ...]:
        return struct.unpack(layout, self.read(address, struct.calcsize(layout)))

    def string(self, address: int) -> bytes:
        start = address % PAGE
        page = self._pages.get(address - start) or self._page(address)
        if (end := page.find(0, start)) >= 0:
            return page[start:end]
        return page[start:] + self.string(address + PAGE - start)

    def words(self, address: int) -> Iterator[int]:
        """The 64-bit numbers from here on."""
        while True:
            count = max((PAGE - address % PAGE) // 8, 1)
            yield from memoryview(self.read(address, 8 * count)).cast("Q")
            address += 8 * count

    def strings(self, address: int) -> list[bytes]:
        """An array such as argv."""
        return list(map(self.string, takewhile(bool, self.words(address)))) if address else []

    def write(self, address: int, data: bytes) -> None:
        self._pages.clear()
        buffer = ctypes.create_string_buffer(data, len(data))
        self._transfer(_libc.process_vm_writev, ctypes.addressof(buffer), address, len(data))

    def _page(self, address: int) -> bytes:
        start = address - address % PAGE
        if start not in self._pages:
            self._transfer(_libc.process_vm_readv, ctypes.addressof(_page), start, PAGE)
            self._pages[start] = _page.raw
        return self._pages[start]

    def _transfer(self, function: "ctypes._NamedFuncPointer", ours: int, theirs: int, length: int) -> None:
        _local[0], _local[1], _remote[0], _remote[1] = ours, length, theirs, length
        if (done := function(self._tid, _local, _ONE, _remote, _ONE, _ZERO)) != length:
            raise os_error(ctypes.get_errno() if done < 0 else errno.EFAULT)
