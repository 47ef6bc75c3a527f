"""Running one script and collecting all that it did."""

import os
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ftsh._api.arguments import Argument, File, Script, job_environment, script_arguments
from ftsh._api.coshell import Coshell
from ftsh._events import PROCESSES, Event, Kind
from ftsh._log import read_log, text_line
from ftsh._syntax.source import to_bytes, to_text


@dataclass(frozen=True)
class Result:
    """`status` is minus the signal if the shell died of one. Bytes that are no UTF-8 are kept as surrogates."""

    status: int
    stdout: str
    stderr: str
    log: str = field(repr=False)
    events: list[Event] = field(repr=False)

    @property
    def output(self) -> str:
        return self.stdout

    @property
    def waits(self) -> list[float]:
        """The seconds between attempts, in order."""
        return [event.seconds or 0 for event in self.events if event.kind == Kind.TRY_WAIT]


class ScriptTimeout(TimeoutError):
    """The script was cancelled, and `result` holds what it had done."""

    def __init__(self, seconds: float, result: Result, processes: Sequence[str] = ()) -> None:
        super().__init__("\n    ".join([f"timeout: still running after {seconds:g} seconds", *processes]))
        self.result = result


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
    with tempfile.TemporaryDirectory(prefix="ftsh-") as name:
        input_file, output, errors, log = (Path(name, part) for part in ("stdin", "stdout", "stderr", "log"))
        log.touch()
        options = ["--log-format", "json", "--log-file", str(log)]
        if not job_environment(env).get(b"FTSH_LOG_LEVEL"):
            options += ["--log-level", str(PROCESSES)]
        if isinstance(stdin, str | bytes):
            input_file.write_bytes(to_bytes(stdin) if isinstance(stdin, str) else stdin)
            stdin = input_file
        files = (subprocess.DEVNULL if stdin is None else stdin, output, errors)
        timed_out = False
        with Coshell() as coshell:
            job = coshell._submit(*script_arguments(script, args, options), files, cwd, env)
            try:
                coshell.wait(job, timeout)
            except TimeoutError:
                timed_out = True
        coshell.wait(job)
        assert job.status is not None
        events = read_log(log)
        texts = to_text(output.read_bytes()), to_text(errors.read_bytes()), "".join(map(text_line, events))
    result = Result(job.status, *texts, events)
    if timed_out:
        raise ScriptTimeout(timeout or 0, result)
    return result
