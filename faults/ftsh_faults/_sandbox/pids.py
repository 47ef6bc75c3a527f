"""A sandbox has pids of its own. This finds the machine's pid of a process in it."""

import contextlib
from pathlib import Path

from ftsh._internal import choose_host, family_tree


class OuterPids:
    """A pid that belongs to no process of the sandbox is taken to be the machine's already."""

    def __init__(self, job: int) -> None:
        self._job = job
        self._host = choose_host(portable=False)
        self._known: dict[int, int] = {}

    def __call__(self, inner: int) -> int:
        if inner not in self._known:
            for process in family_tree(self._host, self._host.children(self._job)):
                with contextlib.suppress(OSError, IndexError):
                    pids = Path(f"/proc/{process.pid}/status").read_text().partition("\nNSpid:")[2].partition("\n")[0]
                    self._known[int(pids.split()[1])] = process.pid
        return self._known.get(inner, inner)
