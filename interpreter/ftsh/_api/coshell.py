"""Many scripts through one warm interpreter process, after AT&T's coshell library."""

import contextlib
import os
import queue
import signal as signals
import socket
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import ftsh._api.wire as wire
from ftsh._api.arguments import Argument, File, Script, job_environment, open_streams, script_arguments
from ftsh._process.host import choose_host
from ftsh._process.python import python_command


class CoshellError(RuntimeError):
    """The coshell is closed, or its warm process has died."""


class QueueFull(CoshellError, queue.Full):
    """`max_jobs` jobs are running, and the caller would not wait."""


class Job:
    """One script. `status` is None while it runs, and minus the signal if it died of one."""

    def __init__(self, coshell: "Coshell", number: int) -> None:
        self._coshell = coshell
        self._number = number
        self._errno = 0
        self._started = 0.0
        self._spare = 0
        self._leftovers: list[wire.Leftover] = []
        self.pid = 0
        self.status: int | None = None
        self.user_time = 0.0
        self.system_time = 0.0

    def __repr__(self) -> str:
        return f"<Job {self._number}: {'running' if self.status is None else f'status {self.status}'}>"

    def stop(self) -> None:
        """Stop the script and all its commands. Its time limits go on running."""
        self._coshell.kill(self, signals.SIGSTOP)

    def resume(self) -> None:
        self._coshell.kill(self, signals.SIGCONT)


class Coshell:
    """Closing it, or the caller's death, cancels its jobs. It is safe to use from several threads."""

    def __init__(self, max_jobs: int | None = None) -> None:
        if max_jobs is not None and max_jobs < 1:
            raise ValueError(f"max_jobs must be 1 or more, not {max_jobs}")
        self.max_jobs = max_jobs
        self.total = 0
        self.user_time = 0.0
        self.system_time = 0.0
        self._running: dict[int, Job] = {}
        self._finished: dict[Job, None] = {}
        self._numbers = 0
        self._host = choose_host(portable=False)
        self._changed = threading.Condition()
        self._sending = threading.Lock()
        self._closed = False
        self._disconnected = False
        self._connection, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                python_command("ftsh._api.server", str(theirs.fileno())),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self._listener = threading.Thread(target=self._listen, name="ftsh-coshell", daemon=True)
        self._listener.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def pid(self) -> int:
        """The warm process."""
        return self._process.pid

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    def finished(self) -> int:
        """Jobs that have ended and have not been waited for."""
        return len(self._finished)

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
        return self._submit(*script_arguments(script, args), (stdin, stdout, stderr), cwd, env, block)

    def wait(self, job: Job | None = None, timeout: float | None = None) -> Job | None:
        """The job once it has ended; without one, the next to end, or None if there is none to wait for.

        Raises TimeoutError, and leaves the jobs running, when `timeout` seconds have passed.
        """
        self._check_owner(job)
        with self._changed:
            self._await(lambda: job.status is not None if job else self._finished or not self._running, timeout)
            if job := job or next(iter(self._finished), None):
                self._finished.pop(job, None)
            return job

    def kill(self, job: Job | None = None, signal: int = signals.SIGTERM) -> None:
        """Signal one job, or all. On SIGTERM a script cancels its commands as the `ftsh` command does."""
        self._check_owner(job)
        if signal not in signals.valid_signals():
            raise ValueError(f"{signal!r} is not a signal")
        with self._changed:
            numbers = [number for number, running in self._running.items() if job in (None, running)]
        for number in numbers:
            self._send(wire.Signal(number, int(signal)))

    def close(self) -> None:
        """Cancel the jobs that still run, and return when they and the warm process have ended."""
        self._closed = True
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_WR)
        self._process.wait()
        self._listener.join()
        self._connection.close()

    def _submit(
        self,
        arguments: list[bytes],
        text: bytes | None,
        files: Sequence[File],
        cwd: str | os.PathLike[str] | None,
        env: Mapping[str, str] | None,
        block: bool = True,
        **extras: Any,
    ) -> Job:
        directory = os.fsencode(os.path.abspath(os.curdir if cwd is None else cwd))
        if cwd is not None and not os.path.isdir(directory):
            raise NotADirectoryError(f"cwd is not a directory: {os.fspath(cwd)}")
        order = wire.Order(
            0, arguments, text, directory, job_environment(env), self._host.umask(), self._host.processors(), **extras
        )
        job = self._reserve(block)
        try:
            with contextlib.ExitStack() as opened:
                self._send(order._replace(number=job._number), open_streams(files, opened))
        except BaseException:
            with self._changed:
                self._running.pop(job._number, None)
                self._changed.notify_all()
            raise
        with self._changed:
            self._await(lambda: job.pid or job._errno, None)
        if job._errno:
            raise OSError(job._errno, f"cannot start the job: {os.strerror(job._errno)}")
        return job

    def _abort(self, job: Job) -> None:
        self._send(wire.Abort(job._number))

    def _reserve(self, block: bool) -> Job:
        def has_room() -> bool:
            return self.max_jobs is None or len(self._running) < self.max_jobs

        with self._changed:
            if not block and not has_room():
                raise QueueFull(f"{self.max_jobs} jobs are running already")
            self._await(has_room, None)
            self._numbers += 1
            job = self._running[self._numbers] = Job(self, self._numbers)
            return job

    def _check_owner(self, job: Job | None) -> None:
        if job is not None and job._coshell is not self:
            raise ValueError(f"{job} belongs to another coshell")

    def _await(self, condition: Callable[[], object], timeout: float | None) -> None:
        if not self._changed.wait_for(lambda: condition() or self._disconnected, timeout):
            raise TimeoutError(f"no job ended within {timeout} seconds")
        if not condition():
            raise self._failure()

    def _failure(self) -> CoshellError:
        if self._closed:
            return CoshellError("the coshell is closed")
        return CoshellError(f"the coshell's warm process {self.pid} has died, with status {self._process.wait()}")

    def _send(self, message: wire.Message, descriptors: Sequence[int] = ()) -> None:
        if self._closed:
            raise self._failure()
        try:
            with self._sending:
                wire.send(self._connection, message, descriptors)
        except ConnectionError:
            raise self._failure() from None

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                message, _ = wire.receive(self._connection)
                with self._changed:
                    self._note(message)
                    self._changed.notify_all()
        with self._changed:
            self._disconnected = True
            self._changed.notify_all()

    def _note(self, message: wire.Message) -> None:
        if not (job := self._running.get(message.number)):
            return
        if isinstance(message, wire.Started):
            _, job.pid, job._started, job._spare, job._errno = message
            if job.pid:
                self.total += 1
            else:
                del self._running[message.number]
        elif isinstance(message, wire.Finished):
            _, status, job.user_time, job.system_time, job._leftovers = message
            self.user_time += job.user_time
            self.system_time += job.system_time
            self._finished[self._running.pop(message.number)] = None
            job.status = status
