"""What the tracer knows of each process and thread, and what can be done with one that is stopped in a system call."""

import ctypes
import os
from collections.abc import Callable
from dataclasses import dataclass, field

import ftsh_faults._trace.processor as processor
import ftsh_faults._trace.ptrace as ptrace
from ftsh_faults._trace.processor import ARGUMENTS, INSTRUCTION, NUMBER, RESULT, STACK

AT_WORKING_FOLDER = -100
# The kernel's own results for a call that a signal broke off.
RESTART_IF_ASKED, RESTART_IF_UNHANDLED, RESTART_BLOCK = -512, -514, -516

_Registers = ctypes.c_long * processor.REGISTER_COUNT


@dataclass(eq=False, slots=True)
class Process:
    pid: int
    parent: "Process | None"  # the one that started it, even if that has ended
    argv: list[str] = field(default_factory=list)
    program: str = ""  # as it was given to execve
    call: int | None = None  # the call that it carries out, or is a part of
    own_calls: list[int] = field(default_factory=list)  # those that it has become, one after the other
    is_ftsh: bool = False  # a shell under test, which asks the testbed by itself
    is_exempt: bool = False  # it is one of our helpers, or a stub's own code
    sees_virtual_time: bool = False  # it has no vDSO, so its readings of the clock come to the tracer
    has_ended: bool = False
    threads: int = 0

    @property
    def is_daemon(self) -> bool:
        """Whether it, or an ancestor, has outlived the process that started it."""
        process = self
        while process.parent and not process.parent.has_ended:
            process = process.parent
        return process.parent is not None

    def lineage(self) -> list["Process"]:
        line = [self]
        while line[-1].parent:
            line.append(line[-1].parent)
        return line


@dataclass(eq=False, slots=True)
class Thread:
    tid: int
    process: Process
    is_new: bool = True
    is_stopped: bool = False  # by a signal such as SIGSTOP
    in_call: "Syscall | None" = None  # whose end is awaited


class Syscall:
    """One system call of a stopped thread. Changes take effect when the tracer lets the thread go on."""

    __slots__ = (
        "_changed",
        "_entry",
        "_free",
        "arguments",
        "endings",
        "is_settled",
        "memory",
        "name",
        "process",
        "registers",
        "thread",
    )

    def __init__(self, thread: Thread) -> None:
        self.thread = thread
        self.process = thread.process
        self.endings: list[Callable[[Syscall], None]] = []
        self.is_settled = False  # then no other handler is asked
        self.registers = _Registers()
        self.load()
        self._entry = self.registers[:]
        self._free = self._entry[STACK] - processor.RED_ZONE
        self.name = processor.NAMES.get(self._entry[NUMBER], "")
        self.arguments = [self._entry[place] for place in ARGUMENTS]

    def load(self) -> None:
        ptrace.request(ptrace.GET_REGISTERS, self.thread.tid, ctypes.addressof(self.registers))
        self.memory = ptrace.Memory(self.thread.tid)
        self._changed = False

    def store(self) -> None:
        if self._changed:
            ptrace.request(ptrace.SET_REGISTERS, self.thread.tid, ctypes.addressof(self.registers))

    def integer(self, index: int) -> int:
        """An argument that is a C int."""
        return ctypes.c_int(self.arguments[index]).value

    def text(self, index: int) -> str:
        return os.fsdecode(self.memory.string(self.arguments[index]))

    @property
    def instruction(self) -> int:
        return int(self._entry[INSTRUCTION])

    @property
    def result(self) -> int:
        return int(self.registers[RESULT])

    @result.setter
    def result(self, value: int) -> None:
        self._set(RESULT, value)

    def answer(self, result: int) -> None:
        """Skip the call. An error is minus its errno."""
        self._set(NUMBER, -1)
        self._set(RESULT, result)
        self.is_settled = True

    def change(self, index: int, value: int) -> None:
        """The program finds its own value again afterwards."""
        self._set(ARGUMENTS[index], value)
        if Syscall._restore not in self.endings:
            self.endings.insert(0, Syscall._restore)

    def replace(self, name: str, *arguments: int) -> None:
        """Make another call in its place."""
        self._set(NUMBER, processor.NUMBERS[name])
        for index, value in enumerate(arguments or self.arguments[:1]):
            self.change(index, value)
        self.is_settled = True

    def push(self, data: bytes) -> int:
        """Put a little data where the program has none, not even the parent of a vfork, and give its address."""
        self._free = (self._free - len(data)) & ~15
        self.memory.write(self._free, data)
        return int(self._free)

    def afterwards(self, action: "Callable[[Syscall], None]") -> None:
        self.endings.append(action)

    def repeat(self) -> None:
        """At its end: have the program make the original call once more."""
        self._set(INSTRUCTION, self._entry[INSTRUCTION] - processor.SYSCALL_LENGTH)
        self._set(RESULT, self._entry[NUMBER])

    def go_on_with(self, number: int, *arguments: int) -> None:
        """At its end: have the process make another call from the same place. Its own registers are lost."""
        self._set(INSTRUCTION, self._entry[INSTRUCTION] - processor.SYSCALL_LENGTH)
        self._set(RESULT, number)
        for place, value in zip(ARGUMENTS, arguments, strict=False):
            self._set(place, value)

    def _restore(self) -> None:
        for place in (NUMBER, *ARGUMENTS):
            self._set(place, self._entry[place])

    def _set(self, place: int, value: int) -> None:
        self.registers[place] = value
        self._changed = True
