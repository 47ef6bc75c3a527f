"""Starting a traced program without a fork, which would cost more than a short test does.

The child shares the tracer's memory until it becomes the program, as after vfork(). It runs no code of
its own: it is made to pause, and the tracer then has it make each system call that it needs.
"""

import ctypes
import errno
import os
import signal

import ftsh_faults._trace.ptrace as ptrace
import ftsh_faults._trace.seccomp as seccomp
from ftsh._internal import Environment, last_errno, libc, os_error, report_failure, starts_to_try
from ftsh_faults._trace.processor import NUMBERS
from ftsh_faults._trace.tracee import Syscall
from ftsh_faults._trace.tracer import Tracer

_SHARE_MEMORY = 0x100
_STACK_SIZE = 1 << 16  # the tracer's watchers put paths there


class QuickStart:
    """The program gets a session of its own, and this process's folder and inheritable descriptors.

    All signals must be blocked, and none may have a handler. Keep this object until the program has
    started, since it holds the child's stack and arguments.
    """

    def __init__(self, tracer: Tracer, argv: list[bytes], environment: Environment) -> None:
        self._tracer = tracer
        self._name = os.fsdecode(argv[0])
        self._starts = starts_to_try(argv, environment)
        self._kept: list[object] = []
        self._environment = self._vector([b"%s=%s" % entry for entry in environment.items()])
        self._stack = ctypes.create_string_buffer(_STACK_SIZE)
        top = ctypes.c_void_p(ctypes.addressof(self._stack) + _STACK_SIZE)
        self.pid: int = libc.clone(libc.syscall, top, _SHARE_MEMORY | signal.SIGCHLD, ctypes.c_long(NUMBERS["pause"]))
        if self.pid < 0:
            raise os_error(last_errno())

    def release(self) -> None:
        """From here on the tracer's loop sees it through. Raises ProcessLookupError if it was killed."""
        tracer = self._tracer
        tracer.attach(self.pid)
        ptrace.request(ptrace.INTERRUPT, self.pid)
        self._await_stop()
        self._step()
        self._call = Syscall(tracer.threads[self.pid])
        self._call.replace("setsid")
        self._step(self._call)
        seccomp.install(tracer.filter(), self._make_call)
        ptrace.unblock_signals(self.pid)
        tracer.on_failed_start = self._try_next
        self._execute(self._call, *next(self._starts))
        self._call.store()
        ptrace.request(ptrace.CONTINUE, self.pid)

    def _make_call(self, number: int, *arguments: int | bytes) -> int:
        self._call.go_on_with(number, *(one if isinstance(one, int) else self._address(one) for one in arguments))
        self._step(self._call)
        self._step()
        self._call.load()
        if self._call.result < 0:
            raise os_error(-self._call.result)
        return self._call.result

    def _step(self, changed: Syscall | None = None) -> None:
        """To the next start or end of a system call."""
        if changed:
            changed.store()
        while True:
            ptrace.request(ptrace.TO_SYSCALL_EXIT, self.pid)
            if self._await_stop() == ptrace.SYSCALL_STOP:
                return

    def _await_stop(self) -> int:
        if not os.WIFSTOPPED(status := os.waitpid(self.pid, 0)[1]):
            raise os_error(errno.ESRCH)
        return os.WSTOPSIG(status)

    def _execute(self, call: Syscall, path: bytes, argv: list[bytes]) -> None:
        call.go_on_with(NUMBERS["execve"], self._address(path), self._vector(argv), self._environment)

    def _try_next(self, call: Syscall) -> None:
        try:
            self._execute(call, *self._starts.send(os_error(-call.result)))
        except OSError as error:
            with open(f"/proc/{self.pid}/fd/2", "ab", buffering=0) as errors:
                call.go_on_with(NUMBERS["exit_group"], report_failure(f"run {self._name}", error, errors.fileno()))

    def _address(self, data: bytes) -> int:
        self._kept.append(buffer := ctypes.create_string_buffer(data))
        return ctypes.addressof(buffer)

    def _vector(self, words: list[bytes]) -> int:
        self._kept.append(vector := (ctypes.c_char_p * (len(words) + 1))(*words, None))
        return ctypes.addressof(vector)
