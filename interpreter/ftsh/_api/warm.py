"""The caller's end of a warm interpreter process."""

import contextlib
import os
import queue
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import ftsh._api.wire as wire
from ftsh._api.arguments import File, open_streams
from ftsh._process.hosts import choose_host
from ftsh._process.python import python_command


class CoshellError(RuntimeError):
    """The coshell is closed, or its warm process has died."""


class QueueFull(CoshellError, queue.Full):
    """`max_jobs` jobs are running, and the caller would not wait."""


class Job:
    """One script. `status` is None while it runs, and minus the signal if it died of one."""

    def __init__(self, number: int, send_signal: Callable[[int], None]) -> None:
        self._number = number
        self._send_signal = send_signal
        self.pid = 0
        self.status: int | None = None
        self.user_time = 0.0
        self.system_time = 0.0

    def __repr__(self) -> str:
        return f"<Job {self._number}: {'running' if self.status is None else f'status {self.status}'}>"

    def stop(self) -> None:
        """Stop the script and all its commands. Its time limits go on running."""
        self._send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self._send_signal(signal.SIGCONT)


@dataclass(eq=False)
class Submission:
    """A job, with what is known of it beyond the public interface."""

    number: int
    job: Job
    started: wire.Started | None = None
    leftovers: list[wire.Leftover] = field(default_factory=list)


class WarmProcess:
    """Sends orders to the server, and keeps track of its answers. Any thread may use it."""

    def __init__(self, max_jobs: int | None = None, python_flags: Sequence[str] = ()) -> None:
        self.max_jobs = max_jobs
        self.total = 0
        self.user_time = 0.0
        self.system_time = 0.0
        self.running: dict[int, Submission] = {}
        self.finished: dict[Job, None] = {}
        self._numbers = 0
        self._owner = os.getpid()
        self._host = choose_host(portable=False)
        self._changed = threading.Condition()
        self._sending = threading.Lock()
        self._closed = False
        self._closes_when_idle = False
        self._disconnected = False
        self._connection, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                python_command("ftsh._api.server", str(theirs.fileno()), flags=python_flags),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self.pid = self._process.pid
        self._listener = threading.Thread(target=self._listen, name="ftsh-coshell", daemon=True)
        self._listener.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def is_usable(self) -> bool:
        """A fork of its owner has no thread that listens, and shares the owner's connection."""
        return os.getpid() == self._owner and not self._disconnected

    def submit(self, task: wire.Task, files: Sequence[File], block: bool = True) -> Submission:
        submission = self._reserve(block)
        order = wire.Order(submission.number, task, self._host.umask(), self._host.processors())
        try:
            with contextlib.ExitStack() as opened:
                self._send(order, open_streams(files, opened))
        except BaseException:
            with self._changed:
                self.running.pop(submission.number, None)
                self._changed.notify_all()
            raise
        with self._changed:
            self._await(lambda: submission.started, None)
        if submission.started and (code := submission.started.errno):
            raise OSError(code, f"cannot start the job: {os.strerror(code)}")
        return submission

    def wait(self, job: Job | None = None, timeout: float | None = None) -> Job | None:
        self._check_process()
        with self._changed:
            self._await(lambda: job.status is not None if job else self.finished or not self.running, timeout)
            if job := job or next(iter(self.finished), None):
                self.finished.pop(job, None)
            return job

    def kill(self, job: Job | None, number: int) -> None:
        self._check_process()
        with self._changed:
            chosen = [running.number for running in self.running.values() if job in (None, running.job)]
        for job_number in chosen:
            self._send(wire.Signal(job_number, int(number)))

    def abort(self, submission: Submission, grace: float | None = None) -> None:
        """End a job, if it still runs. A contained one gets SIGTERM only if it has seconds of `grace`."""
        with contextlib.suppress(CoshellError):
            self._send(wire.Abort(submission.number, grace))

    def close(self) -> None:
        """Cancel the jobs that still run, and return when they and the warm process have ended."""
        if os.getpid() == self._owner:
            with contextlib.suppress(CoshellError):
                self._send(wire.Goodbye())
            self._hang_up()
            self._listener.join()

    def close_when_idle(self) -> None:
        """Takes no lock and does not wait, so that the garbage collector may call it."""
        self._closes_when_idle = True
        if os.getpid() == self._owner and not self.running:
            self._hang_up()

    def _hang_up(self) -> None:
        self._closed = True
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_WR)

    def _check_process(self) -> None:
        if os.getpid() != self._owner:
            raise CoshellError(f"the coshell belongs to process {self._owner}: a fork must make its own")

    def _reserve(self, block: bool) -> Submission:
        def has_room() -> bool:
            return self.max_jobs is None or len(self.running) < self.max_jobs

        self._check_process()
        with self._changed:
            if not block and not has_room():
                raise QueueFull(f"{self.max_jobs} jobs are running already")
            self._await(has_room, None)
            self._numbers += 1
            number = self._numbers
            self.running[number] = Submission(number, Job(number, partial(self._signal, number)))
            return self.running[number]

    def _signal(self, job_number: int, number: int) -> None:
        if submission := self.running.get(job_number):
            self.kill(submission.job, number)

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
        try:
            with self._sending:
                if self._closed or self._disconnected:
                    raise ConnectionError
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
                if self._closes_when_idle:
                    self.close_when_idle()
        self._process.wait()
        with self._changed:
            self._disconnected = True
            self._changed.notify_all()
        with self._sending:
            self._connection.close()

    def _note(self, message: wire.Message) -> None:
        if not (submission := self.running.get(message.number)):
            return
        job = submission.job
        if isinstance(message, wire.Started):
            submission.started, job.pid = message, message.pid
            if job.pid:
                self.total += 1
            else:
                del self.running[message.number]
        elif isinstance(message, wire.Finished):
            job.user_time, job.system_time = message.user_time, message.system_time
            submission.leftovers = message.leftovers
            self.user_time += job.user_time
            self.system_time += job.system_time
            self.finished[self.running.pop(message.number).job] = None
            job.status = message.status
