"""The shell's own signals: turning them into scheduler events, and undoing that for other programs."""

import contextlib
import os
import select
import signal
from collections.abc import Callable
from typing import NoReturn

from ftsh._process.scheduler import Scheduler

FATAL = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT, signal.SIGQUIT)
IGNORED_BY_PYTHON = (signal.SIGPIPE, signal.SIGXFSZ)
HANDLED = (*FATAL, signal.SIGTSTP, signal.SIGCONT, signal.SIGCHLD, signal.SIGALRM)


class Signals:
    def __init__(self, scheduler: Scheduler, on_child: Callable[[], None]) -> None:
        self._scheduler = scheduler
        self._on_child = on_child
        self._caught: set[int] = set()
        self._wakeups, self._waker = os.pipe()
        self.continues = 0
        os.set_blocking(self._wakeups, False)
        os.set_blocking(self._waker, False)
        signal.set_wakeup_fd(self._waker, warn_on_full_buffer=False)
        scheduler.watch(self._wakeups, select.POLLIN, self._on_wakeup)
        self._install(signal.SIGCHLD, lambda: None)
        self._install(signal.SIGALRM, lambda: None)  # it only has to break off a blocked write
        self._install(signal.SIGCONT, self._count_continue)

    def on(self, number: int, action: Callable[[], None]) -> None:
        """Run `action` at a safe point after the signal, unless that was inherited as ignored."""
        if signal.getsignal(number) != signal.SIG_IGN:
            self._install(number, lambda: self._scheduler.interrupt(action))

    def unblock(self) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, ())

    def hand_over(self) -> Callable[[], None]:
        """Put the signals as a new program expects them, and return what takes them back."""
        signal.set_wakeup_fd(-1)
        ours = {number: signal.signal(number, signal.SIG_DFL) for number in {*self._caught, *IGNORED_BY_PYTHON}}

        def take_back() -> None:
            signal.set_wakeup_fd(self._waker, warn_on_full_buffer=False)
            for number, handler in ours.items():
                signal.signal(number, handler)

        return take_back

    def stop_self(self, whole_group: bool) -> None:
        """Stop as after Ctrl-Z, and return once continued."""
        continues = self.continues
        ours = signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        os.kill(0 if whole_group else os.getpid(), signal.SIGTSTP)
        signal.signal(signal.SIGTSTP, ours)
        if self.continues == continues:  # the kernel drops SIGTSTP in an orphaned process group
            signal.raise_signal(signal.SIGSTOP)

    def _install(self, number: int, action: Callable[[], None]) -> None:
        self._caught.add(number)
        signal.signal(number, lambda _number, _frame: action())

    def _count_continue(self) -> None:
        self.continues += 1

    def _on_wakeup(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(self._wakeups, 65536)
        self._on_child()


def die_of(number: int) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, (number,))
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container is immune to its own signals
