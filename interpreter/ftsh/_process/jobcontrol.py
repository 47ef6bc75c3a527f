"""Ctrl-Z, `fg` and `bg` for a shell whose commands are outside its own process group."""

import contextlib
import os
import signal
from typing import TYPE_CHECKING, Any

from ftsh._process.family import Families, Family
from ftsh._process.host import Host, Process
from ftsh._process.signals import Signals

if TYPE_CHECKING:
    from ftsh._process.terminal import Terminal

_KEYBOARD_SIGNALS = (signal.SIGINT, signal.SIGQUIT)


class JobControl:
    """Stops and continues the commands along with the shell, and decides which of them has the terminal."""

    def __init__(self, host: Host, families: Families, signals: Signals, share_terminal: bool) -> None:
        self._host = host
        self._families = families
        self._signals = signals
        self.terminal: Terminal | None = None
        self.foreground: Family | None = None
        self.in_session: set[Family] = set()  # those that can ask for the terminal, as the stages of a pipeline do
        self._shares_terminal = share_terminal
        self._usual_modes: list[Any] | None = None
        if share_terminal or any(map(os.isatty, range(3))):
            import ftsh._process.terminal as terminal

            self.terminal = terminal.Terminal.controlling()

    def terminal_for(self, standard_input: int) -> "Terminal | None":
        """The terminal, if a command outside `forall` must stay in the shell's session.

        In the background that is so even without --tty: nothing keeps a process of another session from
        reading what is typed for the calling shell.
        """
        terminal = self.terminal
        if terminal and (self._shares_terminal or (not terminal.is_ours and terminal.is_behind(standard_input))):
            return terminal
        return None

    def note_modes(self) -> None:
        """Call before each command. While others run, the modes may be theirs."""
        if self.terminal and not self._families.open:
            self._usual_modes = self.terminal.modes()

    def restore_modes(self) -> None:
        """A prompt that was cancelled had no chance to turn the echo back on."""
        if self.terminal and self._usual_modes:
            self.terminal.restore(self._usual_modes)

    def stop(self, family: Family) -> list[Process]:
        """Stop all its processes, and return those that were running. Only SIGSTOP works in any session."""
        seen: dict[int, Process] = {}
        while True:
            self._families.forget_census()
            if not (new := [p for p in self._families.members(family) if p.pid not in seen]):
                return [process for process in seen.values() if process.state != "T"]
            seen.update({process.pid: process for process in new})
            self._send(new, signal.SIGSTOP)

    def resume(self, processes: list[Process]) -> None:
        self._send(processes[::-1], signal.SIGCONT)

    def suspend(self, whole_group: bool = False) -> None:
        stopped = [process for family in list(self._families.open) for process in self.stop(family)]
        if self.terminal:
            self.terminal.take_back(for_good=False)
        self._signals.stop_self(whole_group)
        self._continue_foreground()
        self.resume(stopped)

    def foreground_stopped(self, family: Family) -> None:
        """The keyboard reaches only the command that has the terminal, so the shell follows its lead."""
        number, family.stopped_by = family.stopped_by, None
        wants_terminal = number in (signal.SIGTTIN, signal.SIGTTOU)
        if wants_terminal:
            self.foreground = family
        if wants_terminal and self.terminal and self.terminal.prepare_to_lend():
            self._continue_foreground()
        elif wants_terminal or (number == signal.SIGTSTP and family is self.foreground):
            self.suspend(whole_group=True)

    def finish(self, family: Family) -> None:
        self.in_session.discard(family)
        if family is self.foreground and self.terminal:
            self.foreground = None
            self.terminal.take_back(for_good=True)

    def pass_on_keyboard_signal(self, status: int) -> None:
        if self.terminal and self.terminal.lent and -status in _KEYBOARD_SIGNALS:
            signal.raise_signal(-status)

    def _continue_foreground(self) -> None:
        family = self.foreground
        if family and family.status is None and self.terminal:
            if self.terminal.prepare_to_lend():
                self.terminal.give_to(family.pid)
            family.stopped_by = None
            with contextlib.suppress(OSError):
                os.killpg(family.pid, signal.SIGCONT)

    def _send(self, processes: list[Process], number: int) -> None:
        for process in processes:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                self._host.send(process, number)
