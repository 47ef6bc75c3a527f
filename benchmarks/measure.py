"""Running commands, and measuring them beside their peers."""

import os
import resource
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

Command = Sequence[str | os.PathLike[str]]


Work = Command | Callable[[], object]


class Usage(NamedTuple):
    seconds: float
    output: str


def once(argv: Command, open_files: int | None = None) -> Usage:
    def limit() -> None:
        if open_files:
            resource.setrlimit(resource.RLIMIT_NOFILE, (open_files, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))

    start = time.perf_counter()
    done = subprocess.run(argv, stdout=subprocess.PIPE, text=True, check=True, preexec_fn=limit if open_files else None)
    return Usage(time.perf_counter() - start, done.stdout)


def _seconds(work: Work) -> float:
    start = time.perf_counter()
    work() if callable(work) else once(work)
    return time.perf_counter() - start


def medians(commands: Sequence[Work], rounds: int) -> list[float]:
    """They take turns, so that a change in the machine's load hits them alike."""
    times = [[_seconds(command) for command in commands] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]
