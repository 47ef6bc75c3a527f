"""Stubs that are Python functions. Each call has a thread, since the function may itself start shimmed programs."""

import contextlib
import os
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue

from ftsh._internal import Host, to_bytes
from ftsh_faults import steps
from ftsh_faults._model.plan import BROKEN
from ftsh_faults._shims.process import CallFunction, ShimProcess, output_steps


class Functions:
    """`wake` tells the service's thread that an answer is ready."""

    def __init__(self, host: Host, wake: Callable[[], None]) -> None:
        self._host = host
        self._wake = wake
        self._threads: dict[ShimProcess, threading.Thread] = {}
        self._answers: SimpleQueue[tuple[ShimProcess, list[steps.Step], str | None]] = SimpleQueue()

    @property
    def is_busy(self) -> bool:
        return bool(self._threads)

    def start(self, shim: ShimProcess, step: CallFunction) -> None:
        self._threads[shim] = threading.Thread(target=self._run, args=(shim, step), name="ftsh-stub", daemon=True)
        self._threads[shim].start()

    def finished(self) -> list[tuple[ShimProcess, list[steps.Step], str | None]]:
        """Each shim with its remaining steps, and the complaint if its function has failed."""
        answers = [self._answers.get() for _ in range(self._answers.qsize())]
        for shim, *_ in answers:
            del self._threads[shim]
        return answers

    def has_started(self, pid: int) -> bool:
        """Whether the process descends from one that a function started, and so makes no call."""
        children: set[int] = set()
        for thread in self._threads.values():
            with contextlib.suppress(OSError):
                children.update(map(int, Path(f"/proc/self/task/{thread.native_id}/children").read_text().split()))
        while (
            children and pid not in children and pid not in (1, os.getpid()) and (process := self._host.describe(pid))
        ):
            pid = process.parent
        return pid in children

    def _run(self, shim: ShimProcess, step: CallFunction) -> None:
        try:
            self._answers.put(
                (shim, output_steps(*_understood(step.function(shim.call.public())), step.truncate), None)
            )
        except BaseException as error:
            told = "".join(
                traceback.format_exception(type(error), error, error.__traceback__ and error.__traceback__.tb_next)
            )
            complaint = f"the function of the stub for {shim.call.command} has failed:\n{told.rstrip()}"
            self._answers.put((shim, output_steps(b"", f"{complaint}\n", BROKEN, None), complaint))
        self._wake()


def _understood(returned: object) -> tuple[bytes, str, int]:
    output, status = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, 0)
    if not isinstance(output, str | bytes | None) or not isinstance(status, int) or not 0 <= status <= 255:
        raise TypeError(f"it must return the output, or the output and a status from 0 to 255, not {returned!r}")
    return to_bytes(output) if isinstance(output, str) else output or b"", "", status
