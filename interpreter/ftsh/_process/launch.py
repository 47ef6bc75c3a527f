"""Starting processes without ever blocking the shell."""

import contextlib
import errno
import marshal
import os
import select
import signal
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

from ftsh._process.capture import Tap, tapped
from ftsh._process.errors import os_error
from ftsh._process.family import Families, Family
from ftsh._process.files import Directory, Files
from ftsh._process.guardian import Guardian
from ftsh._process.host import Environment, Host
from ftsh._process.jobcontrol import JobControl
from ftsh._process.mounts import Mounts
from ftsh._process.scheduler import Cancelled, Scheduler
from ftsh._process.signals import HANDLED, Signals
from ftsh._process.spawn import spawn_session, with_sh_fallback
from ftsh._process.streams import DescriptorRoom, Stream, Streams, close_all_but, install

if TYPE_CHECKING:
    from ftsh._process.terminal import Terminal

T = TypeVar("T")


class Launch(NamedTuple):
    argv: list[bytes]
    environment: Environment
    search_path: bytes
    directory: Directory
    streams: Streams
    in_foreground: bool
    program: bytes | None = None  # when it is not the one that argv names


class Launcher:
    """Starts programs, and the forks that make blocking calls for the shell. Each becomes a family."""

    def __init__(
        self,
        host: Host,
        scheduler: Scheduler,
        families: Families,
        signals: Signals,
        jobs: JobControl,
        guardian: Guardian,
        abandon: Callable[[Family], None],
    ) -> None:
        self._host = host
        self._scheduler = scheduler
        self._families = families
        self._signals = signals
        self._jobs = jobs
        self._guardian = guardian
        self._abandon = abandon
        self._room = DescriptorRoom()
        self.mounts = Mounts(host)
        self.files = Files(self.mounts, self._room, self.delegate)

    def start(self, launch: Launch) -> Family:
        """Raises OSError if the program cannot be started."""
        if not (launch.streams[1].is_capture or launch.streams[2].is_capture or launch.streams[0].is_capture):
            return self._start(launch)
        taps: list[Tap] = []
        try:
            try:
                family = self._start(launch._replace(streams=tapped(launch.streams, self._new_tap, taps)))
            finally:
                for tap in taps:
                    tap.inlet.close()
        except BaseException:
            for tap in taps:
                tap.let_go()
            raise
        family.taps = taps
        return family

    def _new_tap(self, capture: Stream) -> Tap:
        return Tap(self._scheduler, capture, self._room.keep)

    def _start(self, launch: Launch) -> Family:
        files, directory = self.files, launch.directory
        program, may_block = files.locate(directory, launch.program or launch.argv[0], launch.search_path)
        if directory is not files.current and files.is_remote(directory, b"."):
            self.delegate(lambda: files.enter(directory))  # as in `locate`
            may_block = True
        if self._jobs.terminal:
            self._jobs.note_modes()
        if may_block or self._terminal_for(launch) or any(stream.parked for stream in launch.streams):
            return self._fork_and_execute(program, launch)
        files.enter(directory)
        try:
            return self._create(self._families.new(), launch.environment, partial(self._spawn, program, launch))
        except NotImplementedError:
            return self._fork_and_execute(program, launch)

    def fork(self, environment: Environment, child: Callable[[Environment], object], session: bool = True) -> Family:
        """Run `child` in a copy of this process, which has usual signals and a session of its own."""

        family = self._families.new()

        def fork_child(marked: Environment) -> int:
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, HANDLED)
            try:
                if pid := os.fork():
                    return pid
                try:
                    self._guardian.take_leave(family)
                    self._signals.hand_over()
                    os.setsid() if session else os.setpgid(0, 0)
                    self._signals.unblock()
                    child(marked)
                finally:
                    os._exit(127)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)

        return self._create(family, environment, fork_child)

    def delegate(self, action: Callable[[], T], keep: Sequence[int] = ()) -> T:
        """The result of `action`, which runs in a child that is left to its fate if the task is cancelled."""

        def child(_: Environment) -> None:
            close_all_but([writer, *keep])
            os.write(writer, _outcome_of(action))
            os._exit(0)

        reader, writer = self._pipe()
        try:
            try:
                helper = self.fork({}, child)
            finally:
                os.close(writer)
            helper.waiter = self._scheduler.current
            try:
                self._scheduler.wait(lambda: helper.status is not None)
            except Cancelled:
                self._abandon(helper)
                raise
            self.release(helper)
            result: T = _result_from(os.read(reader, 65536) or marshal.dumps((errno.EINTR, None)))
            return result
        finally:
            os.close(reader)

    def replace_shell(self, launch: Launch) -> NoReturn:
        """Raises OSError, and leaves the shell as it was, if the program cannot be started."""
        program, _ = self.files.locate(launch.directory, launch.program or launch.argv[0], launch.search_path)
        with contextlib.ExitStack() as undo:
            for descriptor in range(3):
                saved = os.dup(descriptor)
                undo.callback(os.close, saved)
                undo.callback(os.dup2, saved, descriptor)
            self._guardian.dismiss()
            self._host.adopt_orphans(False)
            undo.callback(self._host.adopt_orphans, True)
            undo.callback(self._signals.hand_over())
            self._scheduler.checkpoint()
            self._execute(program, launch, launch.environment)
        raise AssertionError("exec returned")

    def release(self, family: Family) -> None:
        """Whatever is left of the family is no longer the shell's concern."""
        for tap in family.taps:
            tap.finish(partial(self._families.is_at_work, family))
        self._families.open.pop(family, None)
        self._guardian.erase(family)
        self._jobs.finish(family)
        family.waiter = None

    def _create(self, family: Family, environment: Environment, create: Callable[[Environment], int]) -> Family:
        self._guardian.record(family)
        try:
            with self._host.marking(family.mark, environment) as marked:
                pid = create(marked)
        except BaseException:
            self._guardian.erase(family)
            raise
        self._families.add(family, pid)
        self._guardian.record(family)
        return family

    def _spawn(self, program: bytes, launch: Launch, environment: Environment) -> int:
        """The fast way. It holds the shell up until the program has loaded, so all it touches must be local."""
        actions: list[tuple[int, ...]] = []
        copies = []
        try:
            for target, stream in enumerate(launch.streams):
                if (source := stream.descriptor) != target:
                    if source <= 2 or source >= self._room.soft_limit:
                        copies.append(source := os.dup(source))
                    actions.append((os.POSIX_SPAWN_DUP2, source, target))

            spawn = partial(spawn_session, environment=environment, actions=actions)
            if not self._room.enlarged:
                return with_sh_fallback(spawn, program, launch.argv)
            with self._room.usual_limit():
                return with_sh_fallback(spawn, program, launch.argv)
        finally:
            for copy in copies:
                os.close(copy)

    def _terminal_for(self, launch: Launch) -> "Terminal | None":
        return self._jobs.terminal_for(launch.streams[0].descriptor) if launch.in_foreground else None

    def _fork_and_execute(self, program: bytes, launch: Launch) -> Family:
        terminal = self._terminal_for(launch)
        is_first = self._jobs.foreground is None  # a later stage of a pipeline gets the terminal when it asks
        lend = terminal is not None and is_first and terminal.prepare_to_lend()

        def child(environment: Environment) -> None:
            if terminal and lend:
                terminal.give_to(os.getpid())
            os.write(writer, _outcome_of(lambda: self._execute(program, launch, environment)))

        reader, writer = self._pipe()
        try:
            try:
                family = self.fork(launch.environment, child, session=terminal is None)
            except OSError:
                if terminal and is_first:
                    terminal.take_back(for_good=True)
                raise
            finally:
                os.close(writer)
            if terminal:
                self._jobs.foreground = self._jobs.foreground or family
                self._jobs.in_session.add(family)
            self._await_execution(family, reader)
            return family
        finally:
            os.close(reader)

    def _await_execution(self, family: Family, reader: int) -> None:
        """The pipe closes when the program starts, and otherwise says why it did not."""
        with contextlib.suppress(Cancelled):
            self._scheduler.wait_for_descriptor(reader, select.POLLIN)
        os.set_blocking(reader, False)
        try:
            outcome = os.read(reader, 65536)
        except BlockingIOError:
            self._abandon(family)
            self._scheduler.checkpoint()
            raise
        if outcome:
            family.waiter = self._scheduler.current
            self._scheduler.wait(lambda: family.status is not None, shielded=True)
            self.release(family)
            _result_from(outcome)

    def _execute(self, program: bytes, launch: Launch, environment: Environment) -> None:
        self.files.enter(launch.directory)
        install(launch.streams)
        with self._room.usual_limit():
            with_sh_fallback(lambda path, argv: os.execve(path, argv, environment), program, launch.argv)

    def _pipe(self) -> tuple[int, int]:
        reader, writer = os.pipe()
        try:
            return self._room.keep(reader), writer
        except OSError:
            os.close(writer)
            raise


def _outcome_of(action: Callable[[], object]) -> bytes:
    try:
        return marshal.dumps((0, action()))  # type: ignore[arg-type]
    except OSError as error:
        return marshal.dumps((error.errno or errno.EIO, None))


def _result_from(outcome: bytes) -> Any:
    code, result = marshal.loads(outcome)
    if code:
        raise os_error(code)
    return result
