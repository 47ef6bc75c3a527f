"""The system that a shell under test runs on: the real one, with the testbed's clock and faults."""

import contextlib
import errno
import json
import os
import select
import signal
from typing import Any, NoReturn

from ftsh._internal import (
    PROCESSES,
    Directory,
    Environment,
    Event,
    Family,
    Launch,
    Process,
    Ready,
    Settings,
    Stream,
    System,
    os_error,
)
from ftsh_faults._clock.shared import Clock
from ftsh_faults._shims.client import Client
from ftsh_faults._shims.real import programs_named
from ftsh_faults._trace.hints import SEES_VIRTUAL_TIME, Hint, tell_tracer

SYSTEM = f"{__name__}:SystemUnderTest"


class SystemUnderTest(System):
    """FTSH_FAULTS_DIR names the testbed to obey, and FTSH_FAULTS_EVENTS a file for every event."""

    def __init__(self, settings: Settings, environment: Environment) -> None:
        self._clock = Clock()
        self._client: Client | None = None
        self._has_lost_testbed = False
        self._tracing = tell_tracer(Hint.I_AM_FTSH) if b"FTSH_FAULTS_TRACED" in environment else 0
        self._is_in_sandbox = b"FTSH_FAULTS_SANDBOX" in environment
        self._shims = os.fsdecode(environment.get(b"FTSH_FAULTS_DIR", b"") + b"/shims")
        super().__init__(settings, environment)
        # A daemon that outlives its test finds these gone, and runs as a plain shell.
        with contextlib.suppress(KeyError, FileNotFoundError):
            self._events = os.open(environment[b"FTSH_FAULTS_EVENTS"], os.O_WRONLY | os.O_APPEND)
            self.journal.listen(PROCESSES, self._record)
        with contextlib.suppress(KeyError, FileNotFoundError, EOFError):
            private = os.fsdecode(environment[b"FTSH_FAULTS_DIR"])
            if not self._tracing & SEES_VIRTUAL_TIME:
                self._clock.share(private, writable=False)
            self._client = Client(private)
            self.scheduler.watch(self._client.answers, select.POLLIN, self._on_clock_jump)
            self._ask("join", pid=self.pid, is_traced=bool(self._tracing))

    def now(self) -> float:
        return self._clock.now()

    def wall_time(self) -> float:
        return self._clock.wall_time()

    def idle(self, deadline: float | None) -> Ready:
        if self._client and not self._tracing:  # a tracer sees for itself what the shell waits for
            awaited = [pid for family in self.families.open for pid in (family.pid, *family.known)]
            self._client.tell("idle", wake_at=deadline, awaited=awaited)
        return super().idle(deadline)

    def start(self, launch: Launch) -> Family:
        return super().start(self._as_directed(launch))

    def replace_shell(self, launch: Launch) -> NoReturn:
        super().replace_shell(self._as_directed(launch))

    def send(self, process: Process, number: int) -> None:
        if number == signal.SIGCONT or not self._ask("loses", pid=process.pid, number=number):
            super().send(process, number)

    def send_to_group(self, group: int, number: int) -> bool:
        return not self._ask("any_loses") and super().send_to_group(group, number)

    def change_directory(self, directory: Directory, path: bytes) -> Directory:
        self._suffer(self._ask("builtin", **self._details(directory, [b"cd", path])))
        self._access(directory, b"cd", path)
        return super().change_directory(directory, path)

    def echo(self, directory: Directory, words: list[bytes], stream: Stream) -> None:
        self._suffer(self._ask("builtin", **self._details(directory, [b"echo", *words])))
        super().echo(directory, words, stream)

    def mode_of(self, directory: Directory, path: bytes, follow_links: bool) -> int:
        self._access(directory, b"test", path)
        return super().mode_of(directory, path, follow_links)

    def names_in(self, directory: Directory, path: bytes) -> list[bytes]:
        self._access(directory, b"glob", path)
        return super().names_in(directory, path)

    def permits(self, directory: Directory, path: bytes, access: int) -> bool:
        self._access(directory, b"test", path)
        return super().permits(directory, path, access)

    def open(self, directory: Directory, path: bytes, mode: str) -> Stream:
        self._access(directory, mode.encode(), path, writes=mode != "<")
        return super().open(directory, path, mode)

    def _record(self, event: Event) -> None:
        with contextlib.suppress(OSError):
            os.write(self._events, json.dumps(event).encode() + b"\n")

    def _as_directed(self, launch: Launch) -> Launch:
        details = self._details(launch.directory, launch.argv)
        answer = self._ask("start", path=os.fsdecode(launch.search_path), program=self._found(launch), **details)
        self.scheduler.checkpoint()
        if self._has_lost_testbed:  # not even a `finally` may run the real commands
            raise os_error(errno.ECANCELED)
        if "errno" in answer:
            raise os_error(answer["errno"])
        if self._client and answer.get("wants_environment"):
            entries = (b"=".join(entry) for entry in launch.environment.items())
            self._client.tell("shell_environment", text=os.fsdecode(b"\0".join(entries)))
        if "number" in answer:
            tell_tracer(Hint.NEXT_CALL, answer["number"])
        if "program" in answer:
            environment = {**launch.environment, b"FTSH_FAULTS_CALL": answer["call_id"].encode()}
            return launch._replace(program=os.fsencode(answer["program"]), environment=environment)
        return launch._replace(search_path=os.fsencode(answer.get("path", launch.search_path)))

    def _found(self, launch: Launch) -> str | None:
        if not self._is_in_sandbox or b"/" in launch.argv[0]:
            return None
        folders = [folder for folder in os.fsdecode(launch.search_path).split(":") if folder != self._shims]
        return next(programs_named(os.fsdecode(launch.argv[0]), folders, os.fsdecode(launch.directory.path)), None)

    def _access(self, directory: Directory, operation: bytes, path: bytes, writes: bool = False) -> None:
        details = self._details(directory, [operation, path])
        self._suffer(self._ask("access", backend="default", reads=True, writes=writes, **details))

    def _suffer(self, effect: dict[str, Any]) -> None:
        if "delay" in effect:
            self.scheduler.sleep_until(self.now() + effect["delay"])
        if "hang" in effect:
            self.scheduler.sleep_until(None)
        if "errno" in effect:
            raise OSError(effect["errno"], effect["reason"])

    def _details(self, directory: Directory, argv: list[bytes]) -> dict[str, object]:
        place = self.scheduler.current.place
        return {
            "argv": [os.fsdecode(word) for word in argv],
            "cwd": os.fsdecode(directory.path),
            "place": (self.journal.script, place.line, place.label) if place else None,
        }

    def _ask(self, request: str, **fields: object) -> Any:
        try:
            return self._client.ask(request, **fields) if self._client else {}
        except EOFError:
            self._lose_testbed()
            return {}

    def _on_clock_jump(self) -> None:
        assert self._client
        waiting = select.poll()
        waiting.register(self._client.answers)
        try:
            while waiting.poll(0):  # a question since the last poll may have taken it already
                self._client.next_answer()
        except EOFError:
            self._lose_testbed()

    def _lose_testbed(self) -> None:
        """Without its stubs the script would run the real commands, so it must end."""
        assert self._client
        self.scheduler.unwatch(self._client.answers, self._on_clock_jump)
        self._client, self._has_lost_testbed = None, True
        self.end_because_of(signal.SIGHUP)
