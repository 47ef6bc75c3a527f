"""The one seam between the runtime and the operating system."""

import contextlib
import os
import signal
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import NoReturn

from ftsh._events import Event, Journal, Kind, Place, printable
from ftsh._log import json_line, text_line
from ftsh._process.cancel import ABANDON, Cancellation, Policy
from ftsh._process.family import Families, Family
from ftsh._process.files import Directory
from ftsh._process.guardian import Guardian
from ftsh._process.host import Environment, Process
from ftsh._process.hosts import choose_host
from ftsh._process.jobcontrol import JobControl
from ftsh._process.launch import Launch, Launcher
from ftsh._process.output import LogWriter, Output
from ftsh._process.scheduler import Ready, Scheduler
from ftsh._process.scratch import each_chunk, write_fully
from ftsh._process.signals import FATAL, Signals
from ftsh._process.streams import Stream, standard_streams
from ftsh._settings import Settings, UsageError


class System:
    """The clock, processes and files. It takes over the signals, so there is one to a process.

    Every method that could block waits as a task does, and so can raise Cancelled. FTSH_SYSTEM
    names a subclass to use in its place, which is how a testbed gets between a shell and the world.
    """

    def __init__(self, settings: Settings, environment: Environment) -> None:
        self.settings = settings
        self.pid = os.getpid()
        self.standard_streams = standard_streams()
        self.host = choose_host(settings.portable)
        self.host.adopt_orphans(True)
        self.scheduler = Scheduler(self.now, self.idle)
        self.journal = Journal(self.pid, self.wall_time, lambda: self.scheduler.current.place)
        self.families = Families(self.host, self.scheduler, settings.spare)
        self.received: int | None = None  # the signal that is ending the shell
        self._signals = Signals(self.scheduler, self.families.reap)
        self.jobs = JobControl(self.host, self.families, self._signals, settings.tty)
        own_timeout = {b"FTSH_KILL_TIMEOUT": b"%f" % settings.kill_timeout}  # not the shorter one for nested shells
        self._guardian = Guardian(self.host, self.families, {**environment, **own_timeout}, settings.guarded)
        abandon = partial(self.cancel, policy=ABANDON)
        self.launcher = Launcher(
            self.host, self.scheduler, self.families, self._signals, self.jobs, self._guardian, abandon
        )
        self._files = self.launcher.files
        self._output = Output(self.scheduler, self.launcher.mounts, self.launcher.delegate)
        self._log: LogWriter | None = None
        self._cancellations: set[Cancellation] = set()
        self.first_directory = self._files.current

    def run(self, main: Callable[[], None], place: Place | None = None) -> None:
        for number in FATAL:
            self._signals.on(number, partial(self.end_because_of, number))
        self._signals.on(signal.SIGTSTP, self.jobs.suspend)
        self._signals.unblock()
        self.scheduler.run(main, place)

    def close(self) -> None:
        self._guardian.dismiss()
        if self._log:
            self._log.finish()

    def withdraw(self) -> None:
        """Give the process back as it was, to be used for something else."""
        self._signals.hand_over()
        self.host.adopt_orphans(False)

    def end_because_of(self, number: int) -> None:
        if self.received is None:
            self.received = number
            self.scheduler.root.cancel()
            self.journal.emit(Kind.SCRIPT_SIGNALLED, signal=int(number))
        elif number == signal.SIGINT:
            for cancellation in self._cancellations:
                cancellation.hurry()

    def open_log(self) -> None:
        settings, descriptor = self.settings, 2
        if settings.log_file:
            descriptor = os.open(settings.log_file, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOCTTY, 0o666)
        log = self._log = LogWriter(descriptor, printable(settings.log_file or ""), self.scheduler)

        def write(event: Event) -> None:
            line = json_line(event) if settings.log_format == "json" else text_line(event, settings.log_decimal)
            log.write(line.encode())

        self.journal.listen(settings.log_level, write)

    def now(self) -> float:
        return time.monotonic()

    def wall_time(self) -> float:
        return time.time()

    def idle(self, deadline: float | None) -> Ready:
        """Every task is waiting, and the earliest timer is due at `deadline`."""
        return self.scheduler.poll()

    def start(self, launch: Launch) -> Family:
        return self.launcher.start(launch)

    def wait(self, family: Family) -> int:
        """The leader's status. The caller goes on to `release` or `cancel` the family."""
        family.waiter = self.scheduler.current
        if family not in self.jobs.in_session:
            self.scheduler.wait(lambda: family.status is not None)
        while family.status is None:
            self.scheduler.wait(lambda: family.status is not None or family.stopped_by)
            if family.status is None:
                self.jobs.foreground_stopped(family)
        if family is self.jobs.foreground:
            self.jobs.pass_on_keyboard_signal(family.status)
        return family.status

    def release(self, family: Family) -> None:
        self.launcher.release(family)

    def cancel(self, family: Family, policy: Policy | None = None) -> None:
        """End all that is left of a command. This wait cannot be cancelled."""
        settings = self.settings
        policy = policy or Policy(settings.kill_timeout, settings.kill_mode == "strong")
        if family.status is not None:
            self.jobs.finish(family)  # so that a second Ctrl-C reaches the shell
        self._cancellations.add(cancellation := Cancellation(self, family, may_signal_groups=not settings.spare))
        cancellation.run(policy)
        self._cancellations.remove(cancellation)
        self.release(family)
        self.jobs.restore_modes()

    def send(self, process: Process, number: int) -> None:
        self.host.send(process, number)

    def send_to_group(self, group: int, number: int) -> bool:
        """False means that the caller must signal the processes one by one."""
        with contextlib.suppress(OSError):
            os.killpg(group, number)
            return True
        return False

    def replace_shell(self, launch: Launch) -> NoReturn:
        self.launcher.replace_shell(launch)

    def change_directory(self, directory: Directory, path: bytes) -> Directory:
        return self._files.change_directory(directory, path)

    def has_program(self, directory: Directory, name: bytes, search_path: bytes) -> bool:
        try:
            self._files.locate(directory, name, search_path)
        except OSError:
            return False
        return True

    def names_directory(self, path: bytes, directory: Directory) -> bool:
        """Whether an absolute path is known, at no risk of blocking, to lead there."""
        return not self._files.is_remote(directory, path) and os.path.realpath(path) == directory.path

    def mode_of(self, directory: Directory, path: bytes, follow_links: bool) -> int:
        return self._files.mode_of(directory, path, follow_links)

    def names_in(self, directory: Directory, path: bytes) -> list[bytes]:
        return self._files.names_in(directory, path)

    def pipe(self) -> tuple[Stream, Stream]:
        """Its reading and its writing end."""
        return self._files.pipe()

    def permits(self, directory: Directory, path: bytes, access: int) -> bool:
        return self._files.permits(directory, path, access)

    def open(self, directory: Directory, path: bytes, mode: str) -> Stream:
        return self._files.open(directory, path, mode)

    def echo(self, directory: Directory, words: list[bytes], stream: Stream) -> None:
        newline = words[:1] != [b"-n"]
        self._output.write(stream, b" ".join(words) + b"\n" if newline else b" ".join(words[1:]))

    def scratch(self, folder: bytes | None, contents: bytes | Stream = b"") -> Stream:
        """An unlinked file that starts as a copy of `contents`, with its offset at the end."""
        stream = self._files.scratch(folder)
        try:
            if isinstance(contents, bytes):
                write_fully(stream.descriptor, contents)
            else:
                each_chunk(contents.descriptor, partial(write_fully, stream.descriptor), self.scheduler.tick)
        except BaseException:
            stream.close()
            raise
        return stream

    def read_scratch(self, scratch: Stream) -> bytes:
        chunks: list[bytes] = []
        each_chunk(scratch.descriptor, chunks.append, self.scheduler.tick)
        return b"".join(chunks)

    def reader(self, folder: bytes | None, contents: bytes | Stream) -> Stream:
        """A stream that reads `contents` from the start, whatever other readers do."""
        if isinstance(contents, Stream) and (descriptor := self.host.reopen(contents.descriptor)) is not None:
            return self._files.adopt(descriptor)
        stream = self.scratch(folder, contents)
        os.lseek(stream.descriptor, 0, os.SEEK_SET)
        return stream


def system_class(name: str | None) -> type[System]:
    """The class that FTSH_SYSTEM names as `module:Class`."""
    if not name:
        return System
    module, _, attribute = name.partition(":")
    try:
        found = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise UsageError(printable(f"FTSH_SYSTEM must be an importable module:Class, not '{name}': {error}")) from None
    if not (isinstance(found, type) and issubclass(found, System)):
        raise UsageError(printable(f"FTSH_SYSTEM must name a subclass of System, not '{name}'"))
    return found
