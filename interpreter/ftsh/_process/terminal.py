"""Lending the controlling terminal to a command, for --tty."""

import contextlib
import os
import signal
import termios
from typing import Any


class Terminal:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._shell_modes: list[Any] | None = None  # set while the terminal is lent
        self._command_modes: list[Any] | None = None

    @classmethod
    def controlling(cls) -> "Terminal | None":
        try:
            return cls(os.open("/dev/tty", os.O_RDWR))
        except OSError:
            return None

    @property
    def lent(self) -> bool:
        return self._shell_modes is not None

    def prepare_to_lend(self) -> bool:
        """Say whether the terminal is the shell's to give: a job in the background must not take it."""
        with contextlib.suppress(OSError, termios.error):
            if os.tcgetpgrp(self._descriptor) == os.getpgrp():
                self._shell_modes = termios.tcgetattr(self._descriptor)
        return self.lent

    def give_to(self, group: int) -> None:
        self._switch(group, self._command_modes)

    def take_back(self, for_good: bool) -> None:
        self._command_modes = None
        if self.lent:
            if not for_good:
                with contextlib.suppress(termios.error):
                    self._command_modes = termios.tcgetattr(self._descriptor)
            self._switch(os.getpgrp(), self._shell_modes)
            self._shell_modes = None

    def _switch(self, group: int, modes: list[Any] | None) -> None:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGTTOU,))
        with contextlib.suppress(OSError, termios.error):  # the terminal may have hung up
            os.tcsetpgrp(self._descriptor, group)
            if modes:
                termios.tcsetattr(self._descriptor, termios.TCSANOW, modes)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
