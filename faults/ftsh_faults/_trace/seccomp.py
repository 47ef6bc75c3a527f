"""The filter that decides which system calls stop for the tracer. All others run at full speed."""

import ctypes
import errno
import struct
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from ftsh_faults._trace.processor import AUDIT_ARCH, NUMBERS
from ftsh_faults._trace.ptrace import syscall

SET_FILTER = 1
ALL_THREADS, KEEP_SPECULATION = 1, 4  # flags; without the second, older kernels slow the whole program down
_NO_NEW_PRIVILEGES = 38
_LOAD, _IF_EQUAL, _IF_ANY_BIT, _AND, _RETURN = 0x20, 0x15, 0x45, 0x54, 0x06
_ALLOW, TRACE, _FAIL = 0x7FFF0000, 0x7FF00000, 0x00050000
_NUMBER_AT, _ARCH_AT, _ARGUMENTS_AT = 0, 4, 16
_ALL_BITS = 0xFFFFFFFF


class When(NamedTuple):
    """A test of 32 bits of one argument: whether those in `mask` equal `value`, or else whether they do not."""

    argument: int
    value: int
    mask: int = _ALL_BITS
    equal: bool = True
    upper_half: bool = False

    def holds(self, arguments: Sequence[int]) -> bool:
        return (arguments[self.argument] >> 32 * self.upper_half & self.mask == self.value) == self.equal


Condition = tuple[When, ...] | None  # any one of the tests will do; None is always


@cache
def has_bits(argument: int, bits: int) -> Condition:
    return (When(argument, 0, bits, equal=False),)


@cache
def lacks_bits(argument: int, bits: int) -> Condition:
    return (When(argument, 0, bits),)


@cache
def is_one_of(argument: int, *values: int) -> Condition:
    return tuple(When(argument, value & _ALL_BITS) for value in values)


@cache
def is_not_null(argument: int) -> Condition:
    return When(argument, 0, equal=False), When(argument, 0, equal=False, upper_half=True)


def _instruction(code: int, operand: int, if_true: int = 0, if_false: int = 0) -> bytes:
    return struct.pack("HBBI", code, if_true, if_false, operand)


def _block(condition: Condition) -> list[bytes]:
    if condition is None:
        return [_instruction(_RETURN, TRACE)]
    block = []
    for test in dict.fromkeys(condition):
        block += [
            _instruction(_LOAD, _ARGUMENTS_AT + 8 * test.argument + 4 * test.upper_half),
            _instruction(_AND, test.mask),
            _instruction(_IF_EQUAL, test.value, not test.equal, test.equal),
            _instruction(_RETURN, TRACE),
        ]
    return [*block, _instruction(_RETURN, _ALLOW)]


def compile_filter(traps: Mapping[int, Condition]) -> bytes:
    return _compiled(tuple(traps.items()))


@lru_cache(32)  # a supervisor that serves many runs meets the same few filters
def _compiled(traps: tuple[tuple[int, Condition], ...]) -> bytes:
    program = [
        _instruction(_LOAD, _ARCH_AT),
        _instruction(_IF_EQUAL, AUDIT_ARCH, 1, 0),
        _instruction(_RETURN, _ALLOW),  # a 32-bit program has other numbers; its starts are reported as unseen
        _instruction(_LOAD, _NUMBER_AT),
        _instruction(_IF_EQUAL, NUMBERS["io_uring_setup"], 0, 1),  # io_uring would bypass the filter
        _instruction(_RETURN, _FAIL | errno.ENOSYS),
    ]
    for number, condition in traps:
        block = _block(condition)
        program += [_instruction(_IF_EQUAL, number, 0, len(block)), *block]
    return b"".join([*program, _instruction(_RETURN, _ALLOW)])


def description(program: bytes, address: int) -> bytes:
    """A `struct sock_fprog` for a program that lies at this address."""
    return struct.pack("HP", len(program) // 8, address)


def install(program: bytes, syscall: Callable[..., int] = syscall) -> None:
    """For the process that makes the calls and all that it starts, for good. Root need not give up setuid programs."""
    buffer = ctypes.create_string_buffer(program, len(program))
    arguments = (SET_FILTER, KEEP_SPECULATION, description(program, ctypes.addressof(buffer)))
    try:
        syscall(NUMBERS["seccomp"], *arguments)
    except PermissionError:
        syscall(NUMBERS["prctl"], _NO_NEW_PRIVILEGES, 1, 0, 0, 0)
        syscall(NUMBERS["seccomp"], *arguments)
