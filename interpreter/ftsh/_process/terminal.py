"""The controlling terminal: lending it to a command, and undoing what a cancelled command did to it."""

import contextlib
import os
import signal
import termios
from typing import Any


class Terminal:
    """Keeps the shell's modes and the command's apart, as an interactive shell does for its jobs."""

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

    @property
    def is_ours(self) -> bool:
        """Whether the shell is in the foreground."""
        try:
            return os.tcgetpgrp(self._descriptor) == os.getpgrp()
        except OSError:
            return False

    def is_behind(self, descriptor: int) -> bool:
        try:
            os.tcgetpgrp(descriptor)  # which only the controlling terminal answers
        except OSError:
            return False
        return True

    def modes(self) -> list[Any] | None:
        """None in the background, where they are somebody else's."""
        with contextlib.suppress(termios.error):
            return termios.tcgetattr(self._descriptor) if self.is_ours else None
        return None

    def restore(self, modes: list[Any]) -> None:
        if self.modes() not in (None, modes):
            self._switch(os.getpgrp(), modes)

    def prepare_to_lend(self) -> bool:
        """Say whether the terminal is the shell's to give: a job in the background must not take it."""
        self._shell_modes = self.modes() or self._shell_modes
        return self.lent

    def give_to(self, group: int) -> None:
        self._switch(group, self._command_modes)

    def take_back(self, for_good: bool) -> None:
        if for_good:  # and not when a command stops in the background, where it had no terminal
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
