"""Running one script and collecting all that it did."""

import io
import os
import subprocess
import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from ftsh._api.arguments import Argument, File, Script, checked_timeout, job_environment, script_task
from ftsh._api.output import Collector, Spool
from ftsh._api.result import Result, ScriptTimeout, deferred
from ftsh._api.warm import WarmProcess
from ftsh._events import PROCESSES, Event
from ftsh._log import events_in, text_line
from ftsh._syntax.source import to_bytes, to_text


def run(
    script: Script,
    *args: Argument,
    cwd: str | os.PathLike[str] | None = None,
    env: Mapping[str, str] | None = None,
    stdin: bytes | File = None,
    timeout: float | None = None,
) -> Result:
    """Run a script in a process of its own: a `str` is its text, a `Path` its file.

    `env` replaces the environment. `stdin` is text, bytes, a path or an open file; by default it is empty.
    """
    timeout = checked_timeout(timeout)
    with tempfile.TemporaryDirectory(prefix="ftsh-") as folder, open(Path(folder, "log"), "w+b") as log:
        options = ["--log-format", "json", "--log-file", log.name]
        if not job_environment(env).get(b"FTSH_LOG_LEVEL"):
            options += ["--log-level", str(PROCESSES)]
        timed_out = False
        task = script_task(script, args, cwd, env, options)
        with Collector() as output, WarmProcess() as warm:
            submission = warm.submit(task, (_input_file(stdin, folder), *output.inlets))
            job = submission.job
            output.start(on_overflow=partial(warm.abort, submission))
            try:
                warm.wait(job, timeout)
            except TimeoutError:
                timed_out = True
        warm.wait(job)
        assert job.status is not None
        logged, stdout, stderr = Spool.of_file(log), *output.spools
        if timed_out or output.overflow:
            logged = logged.abridged()
        if output.overflow:
            stdout, stderr = stdout.abridged(), stderr.abridged()
        text, events = _read_mixed_log(logged)
    result = Result(job.status, deferred(stdout), deferred(stderr), text, events)
    if timed_out or output.overflow:
        raise ScriptTimeout(timeout or 0, result, why=output.overflow)
    return result


def _input_file(stdin: bytes | File, folder: str) -> File:
    if isinstance(stdin, io.IOBase):
        try:
            stdin.fileno()
        except io.UnsupportedOperation:
            stdin = stdin.read()
    if isinstance(stdin, str | bytes | bytearray):
        (path := Path(folder, "stdin")).write_bytes(to_bytes(stdin) if isinstance(stdin, str) else stdin)
        return path
    return subprocess.DEVNULL if stdin is None else stdin


def _read_mixed_log(log: Spool) -> tuple[str, list[Event]]:
    """A nested shell shares the log, and may have been told to write text."""
    lines, events = [], []
    for line in log.read().splitlines(keepends=True):
        try:
            found = events_in(line)
        except ValueError:
            lines.append(to_text(line))
        else:
            events += found
            lines += map(text_line, found)
    return "".join(lines), events
