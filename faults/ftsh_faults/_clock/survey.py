"""Knowing that everything is waiting, so that the clock may jump.

Shells and shims say what they wait for, and the kernel confirms that they do. It wakes a process
as a signal or a byte is sent, so nothing can be in flight unseen. The processes are read twice:
if none has run in between, there was a moment at which all of them were waiting.
"""

import os
import signal
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ftsh._internal import HELPER_NAME, Activity, Host
from ftsh_faults._clock.waits import has_timeout
from ftsh_faults._trace.processor import IS_SUPPORTED, NAMES


@dataclass(frozen=True)
class KnownWaits:
    parked: Collection[int]  # processes that wait for the testbed alone
    childless: Collection[int]  # those among them that have started nothing
    shells: Mapping[int, Collection[int]]  # each idle shell, with the processes that it waits for
    strict: bool  # whether a process outside any shell must also show what it waits for


def _is_untimed(name: str, words: list[str]) -> bool:
    return name not in ("", "restart_syscall") and not has_timeout(name, [int(word, 16) for word in words])


class IdleSurvey:
    """For a run with no tracer. It must never let the clock pass a timer that it cannot see."""

    def __init__(self, host: Host) -> None:
        self._host = host

    def holds(self, known: KnownWaits, participants: Iterable[int]) -> bool:
        self._host.refresh()
        # There may be thousands of childless shims, and only another process can wake one, so a glance will do.
        parents = {process.parent for pid in known.childless if (process := self._host.describe(pid))}
        roots = self._roots({*participants, *parents} - set(known.childless))
        first = self._survey(known, roots)
        if first is None or not all(self._is_asleep(pid) for pid in known.childless):
            return False
        self._host.refresh()
        return first == self._survey(known, roots)

    def _is_helper(self, pid: int) -> bool:
        return bool((process := self._host.describe(pid)) and process.name == HELPER_NAME)

    def _has_no_timer(self, pid: int) -> bool:
        """Whether each of its threads is in a call with no timeout. An alarm cannot be seen, so it may catch none."""
        try:
            status = Path(f"/proc/{pid}/status").read_text()
            caught = int(status.partition("SigCgt:")[2].split()[0], 16)
            if caught >> (signal.SIGALRM - 1) & 1 and not caught >> (signal.SIGVTALRM - 1) & 1:
                return False
            calls = [path.read_text().split() for path in Path(f"/proc/{pid}/task").glob("*/syscall")]
            return IS_SUPPORTED and all(_is_untimed(NAMES.get(int(call[0]), ""), call[1:]) for call in calls)
        except (OSError, ValueError, IndexError):
            return False

    def _is_asleep(self, pid: int) -> bool:
        return bool((process := self._host.describe(pid)) and process.state in "STt")

    def _ancestry(self, pid: int, stop_at: Collection[int]) -> list[int]:
        line = []
        while pid > 1 and pid not in stop_at and (process := self._host.describe(pid)):
            line.append(pid)
            pid = process.parent
        return line if pid not in stop_at else [*line, pid]

    def _roots(self, participants: Iterable[int]) -> set[int]:
        """The topmost process above each participant, short of the testbed and its own ancestors."""
        outside = set(self._ancestry(os.getpid(), ()))
        seen, roots = set(outside), set()
        for pid in participants:
            line = self._ancestry(pid, seen)
            if line and line[-1] in outside:
                roots.update(line[-2:-1])
            elif line and line[-1] not in seen:
                roots.add(line[-1])
            seen.update(line)
        return roots

    def _survey(self, known: KnownWaits, roots: set[int]) -> dict[int, Activity] | None:
        seen: dict[int, Activity] = {}
        # Each process comes with the command that it is part of, or 0 if it need not show what it waits for.
        pending = [(root, 0) for root in roots]
        reading: set[int] = set()
        daemons: set[int] = set()  # left by a shell's earlier commands
        explained: set[int] = set()
        while pending:
            pid, command = pending.pop()
            if pid in known.childless:
                explained.add(command)
                continue
            activity = self._host.activity(pid)
            if activity is None or activity.doing == "work":
                return None
            seen[pid] = activity
            if self._is_helper(pid):  # a sandbox's supervisor, which waits only for what is beneath it
                pending += [(child, command) for child in self._host.children(pid)]
                del seen[pid]
                continue
            if pid in known.parked or pid in known.shells or activity.doing == "stopped":
                explained.add(command)
            elif command and activity.doing == "pipe":
                reading.add(command)
            elif (command and activity.doing != "children") or (
                pid not in daemons and activity.doing == "something" and not self._has_no_timer(pid)
            ):
                return None
            for child in self._host.children(pid):
                if pid in daemons or (pid in known.shells and child not in known.shells[pid]):
                    daemons.add(child)
                if pid in known.shells:
                    pending.append((child, child if child in known.shells[pid] else 0))
                else:
                    pending.append((child, command or (pid if known.strict else 0)))
        # A pipe may be fed from outside, unless something in the same command is known to be waiting.
        return seen if reading <= explained else None
