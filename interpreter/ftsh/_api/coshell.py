"""Many scripts through one warm interpreter process, after AT&T's coshell library."""

import os
import signal as signals
import subprocess
import weakref
from collections.abc import Mapping
from typing import Self

from ftsh._api.arguments import Argument, File, Script, checked_timeout, script_task
from ftsh._api.warm import Job, WarmProcess


class Coshell:
    """Closing it, or the caller's death, cancels its jobs. It is safe to use from several threads.

    One that is dropped without being closed ends as soon as its jobs have.
    """

    def __init__(self, max_jobs: int | None = None) -> None:
        if max_jobs is not None and max_jobs < 1:
            raise ValueError(f"max_jobs must be 1 or more, not {max_jobs}")
        self._warm = WarmProcess(max_jobs)
        self._jobs = weakref.WeakSet[Job]()
        weakref.finalize(self, self._warm.close_when_idle)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def max_jobs(self) -> int | None:
        return self._warm.max_jobs

    @max_jobs.setter
    def max_jobs(self, limit: int | None) -> None:
        self._warm.max_jobs = limit

    @property
    def pid(self) -> int:
        """The warm process."""
        return self._warm.pid

    @property
    def running(self) -> int:
        return len(self._warm.running)

    @property
    def finished(self) -> int:
        """Jobs that have ended and have not been waited for."""
        return len(self._warm.finished)

    @property
    def total(self) -> int:
        return self._warm.total

    @property
    def user_time(self) -> float:
        return self._warm.user_time

    @property
    def system_time(self) -> float:
        return self._warm.system_time

    def submit(
        self,
        script: Script,
        *args: Argument,
        stdin: File = subprocess.DEVNULL,
        stdout: File = None,
        stderr: File = None,
        cwd: str | os.PathLike[str] | None = None,
        env: Mapping[str, str] | None = None,
        block: bool = True,
    ) -> Job:
        """Start a script: a `str` is its text, a `Path` its file.

        A stream is a path, an open file, a descriptor, `subprocess.DEVNULL`, or None for the caller's own.
        """
        job = self._warm.submit(script_task(script, args, cwd, env), (stdin, stdout, stderr), block).job
        self._jobs.add(job)
        return job

    def wait(self, job: Job | None = None, timeout: float | None = None) -> Job | None:
        """The job once it has ended; without one, the next to end, or None if there is none to wait for.

        Raises TimeoutError, and leaves the jobs running, when `timeout` seconds have passed.
        """
        self._check_owner(job, "timeout")
        if ended := self._warm.wait(job, checked_timeout(timeout)):
            self._jobs.add(ended)  # the thread that submitted it may not have come that far
        return ended

    def kill(self, job: Job | None = None, signal: int = signals.SIGTERM) -> None:
        """Signal one job, or all. On SIGTERM a script cancels its commands as the `ftsh` command does."""
        self._check_owner(job, "signal")
        if signal not in signals.valid_signals():
            raise ValueError(f"{signal!r} is not a signal")
        self._warm.kill(job, signal)

    def close(self) -> None:
        """Cancel the jobs that still run, and return when they and the warm process have ended."""
        self._warm.close()

    def _check_owner(self, job: object, keyword: str) -> None:
        if job is not None and not isinstance(job, Job):
            raise TypeError(f"the first argument is a Job or None, not {job!r}; a {keyword} is given as {keyword}=")
        if job is not None and job not in self._jobs:
            raise ValueError(f"{job} belongs to another coshell")
