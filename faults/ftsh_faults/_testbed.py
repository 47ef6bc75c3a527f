"""The testbed as Python code uses it: the `faults` fixture is one of these."""

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from signal import Signals
from typing import TYPE_CHECKING, Any, Literal, Self, TypedDict, Unpack

import ftsh
import ftsh_faults._model.fault as declare
import ftsh_faults._model.stubs as stubs
from ftsh._internal import Argument, WarmProcess
from ftsh_faults._errors import FaultError, FaultNeverFired
from ftsh_faults._model.call import Call, CallRecord
from ftsh_faults._model.registry import Registry
from ftsh_faults._model.stubs import StubFunction
from ftsh_faults._model.tape import read_tape
from ftsh_faults._run.description import Run, current_environment, without_ftsh_settings
from ftsh_faults._run.execute import execute
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.result import Ending, Result, draw_tree
from ftsh_faults._run.warm import start_warm_process
from ftsh_faults._sandbox.build import Blueprint
from ftsh_faults._sandbox.sandbox import Sandbox, SandboxFiles, needed_paths

if TYPE_CHECKING:
    from ftsh_faults._sweep.report import SweepReport

__tracebackhide__ = True  # pytest then shows a wrong declaration at the line that made it

DEFAULT_TIMEOUT = 60.0


class Selectors(TypedDict, total=False):
    times: int
    on: int | str | Iterable[int]
    after: int
    args: str
    chance: float
    during: float
    optional: bool


class Testbed:
    """While it is open, every child of this process meets its faults, through shims on PATH.

    Leaving it restores the environment, ends the shims that still hang, and raises FaultNeverFired
    for a fault that was not met. `plugins` are modules that add fault kinds. What `run` starts is also
    traced, unless `trace` is false, so that no call escapes by an absolute path or a PATH of its own.
    """

    __test__ = False

    def __init__(self, seed: int = 0, plugins: Iterable[object] = (), *, trace: bool = True) -> None:
        self.seed = seed
        self._trace = trace
        self._is_reported = self._wants_coverage = False
        self._sandbox: Sandbox | None = None
        self._registry = Registry(plugins)
        self._open_injector: Injector | None = None
        self._cleanup = contextlib.ExitStack()
        self._last_calls: list[CallRecord] = []
        self._last_watched: list[CallRecord] = []
        self._own_warm_process: WarmProcess | None = None
        self._timeout = DEFAULT_TIMEOUT

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            injector = self._open_injector = Injector(self.seed, self._trace)
            cleanup.callback(injector.close)
            injector.go_live()
            for name in injector.environment(os.environ):
                cleanup.callback(_restore, name, os.environ.get(name))
            self._export()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._verify()
        finally:
            self._close()

    def stub(
        self,
        command: str,
        stdout: str | bytes = "",
        stderr: str | bytes = "",
        status: int = 0,
        *,
        run: str | StubFunction | None = None,
        program: str | os.PathLike[str] | None = None,
        stdin: Literal["read"] | None = None,
        **selectors: Unpack[Selectors],
    ) -> None:
        """What the command does when no fault fires. The first stub whose selectors match answers.

        `run` is shell code, or a function of the Call that returns the output, or the output and a status.
        """
        given = {"stdout": stdout, "stderr": stderr, "status": status, "run": run, "program": program, "stdin": stdin}
        self._injector.add_stub(stubs.stub(command, {**given, **selectors}, self._folders_of_programs()))
        self._export()

    def tape(self, path: str | os.PathLike[str]) -> None:
        """Play back, as stubs, what `ftsh-faults run --record` has saved."""
        places = [os.path.join(folder, path) for folder in self._folders_of_programs()]
        for stub in stubs.stubs_of_tape(read_tape(next(filter(os.path.exists, places), path))):
            self._injector.add_stub(stub)
        self._export()

    def spy(self, command: str, stdin: Literal["read"] | None = None) -> None:
        """Record the command's calls, and change nothing."""
        self._injector.add_spy(stubs.spy(command, {"stdin": stdin}))
        self._export()

    def calls(self, command: str | None = None) -> list[Call]:
        """Its calls so far, in order. It must have a stub, a fault or a spy, or be called by ftsh.

        With no command, the calls of all that have a stub, a fault or a spy.
        """
        if not self._open_injector:
            ended = [call for call in self._last_calls if call.command == command] if command else self._last_watched
            return [call.public() for call in ended]
        if command is None:
            return [call.public() for call in self._injector.watched_calls()]
        injector, calls = self._injector, self._injector.calls(command)
        has_fault = any(armed.fault.target == command for armed in injector.plan.armed)
        if not (command in injector.shims or has_fault or injector.dispatcher.met_a_shell):
            raise FaultError(f"calls of {command!r} were not recorded: call spy({command!r}) before it runs")
        return [call.public() for call in calls]

    def inject(self, command: str, kind: str, /, **options: Any) -> None:
        """A fault of any kind, a plugin's too, with its options and selectors."""
        self._add(declare.command_fault(self._registry, command, kind, options))

    def missing(self, command: str, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "missing", **selectors)

    def denied(self, command: str, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "denied", **selectors)

    def fail(
        self,
        command: str,
        status: int | None = None,
        stderr: str | None = None,
        stdout: str | None = None,
        **selectors: Unpack[Selectors],
    ) -> None:
        self.inject(command, "fail", status=status, stdout=stdout, stderr=stderr, **selectors)

    def crash(self, command: str, signal: Signals | int | str | None = None, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "crash", signal=signal, **selectors)

    def hang(self, command: str, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "hang", **selectors)

    def ignore_term(self, command: str, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "ignore-term", **selectors)

    def lose_signals(self, command: str, count: int | Literal["all"], **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "lose-signals", count=count, **selectors)

    def slow(self, command: str, seconds: float, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "slow", seconds=seconds, **selectors)

    def stop(self, command: str, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "stop", **selectors)

    def orphan(
        self, command: str, escape: Literal["group", "session"] | None = None, **selectors: Unpack[Selectors]
    ) -> None:
        self.inject(command, "orphan", escape=escape, **selectors)

    def partial(self, command: str, bytes: int, status: int | None = None, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "partial", bytes=bytes, status=status, **selectors)

    def garbage(self, command: str, **selectors: Unpack[Selectors]) -> None:
        self.inject(command, "garbage", **selectors)

    def interrupt(
        self,
        command: str,
        signal: Signals | int | str | None = None,
        to: Literal["group", "script"] | None = None,
        bytes: int | None = None,
        **selectors: Unpack[Selectors],
    ) -> None:
        """Once that call is under way, signal the script that `run` has started. Raises TracingUnavailable."""
        self.inject(command, "interrupt", signal=signal, to=to, bytes=bytes, **selectors)

    def disk_full(self, command: str, bytes: int | None = None, **selectors: Unpack[Selectors]) -> None:
        """That call can write only so many bytes to files. Raises TracingUnavailable."""
        self.inject(command, "disk-full", bytes=bytes, **selectors)

    def disk(
        self,
        path: str | os.PathLike[str],
        kind: Literal["full", "readonly", "eio"],
        bytes: int | None = None,
        **selectors: Unpack[Selectors],
    ) -> None:
        """Make the disk beneath a path sick, for what `run` starts. Raises TracingUnavailable."""
        self._add(declare.disk_fault(os.fspath(path), kind, ({} if bytes is None else {"bytes": bytes}) | selectors))

    def net(
        self, kind: Literal["refused", "unreachable", "hang"], port: int | None = None, **selectors: Unpack[Selectors]
    ) -> None:
        """Hit the TCP connections of what `run` starts. Raises TracingUnavailable."""
        self._add(declare.net_fault(kind, {"port": port, **selectors}))

    def nfs(
        self,
        path: str | os.PathLike[str],
        kind: Literal["slow", "hang", "stale", "eio", "full"],
        seconds: float | None = None,
        backend: Literal["default", "fuse"] | None = None,
        **selectors: Unpack[Selectors],
    ) -> None:
        """Make a folder a sick mount. Raises FuseUnavailable if it needs FUSE and cannot have it."""
        given = {"seconds": seconds, "backend": backend, **selectors}
        self._add(declare.mount_fault(os.fspath(path), kind, {k: v for k, v in given.items() if v is not None}))

    def fake(self, provider: str, count: int = 1) -> list[str]:
        """Seeded values from a Faker provider, or from `awkward_filename`."""
        from ftsh_faults._model.fake import fake_values

        return fake_values(provider, count, f"{self.seed}/{provider}")

    def virtual_time(self) -> None:
        """Use the virtual clock for every program, and not only under ftsh."""
        self._injector.use_virtual_clock(True)
        self._export()

    def sandbox(self, root: bool = False, files: str | os.PathLike[str] | None = None) -> SandboxFiles:
        """From now on, `run` takes place in one throwaway copy of the machine. The result leads to its files.

        `root` makes programs root inside, and `files` is a tree to lay over `/`. Raises SandboxUnavailable.
        """
        if self._sandbox:
            raise FaultError("this testbed has a sandbox already")
        injector = self._injector
        blueprint = Blueprint(
            injector.private,
            as_root=root,
            files=() if files is None else (os.path.abspath(files),),
            needed=needed_paths(os.curdir, [*os.environ.values(), *self._folders_in_use()]),
            traced=injector.can_trace(),
        )
        sandbox = self._cleanup.enter_context(contextlib.closing(Sandbox(self._warm_process(), blueprint)))
        sandbox.entry()
        self._sandbox = sandbox
        return SandboxFiles(sandbox)

    def run(
        self,
        argv: Sequence[Argument],
        timeout: float | None = None,
        *,
        cwd: str | os.PathLike[str] | None = None,
        env: Mapping[str, str] | None = None,
        stdin: str | bytes | None = None,
    ) -> Result:
        """Run a program, and kill what it leaves behind. `env` adds to the environment.

        Raises ftsh.ScriptTimeout, with the process tree, after `timeout` seconds of real time.
        """
        return self._run(None, _command_line(argv), timeout, cwd, env, stdin)

    def sweep(
        self,
        argv: Sequence[str | os.PathLike[str]],
        dir: str | os.PathLike[str] | None = None,
        *,
        cwd: str | os.PathLike[str] = os.curdir,
        **options: Any,
    ) -> "SweepReport":
        """Fail each call of a program in turn, in confined copies of a folder. This testbed's stubs apply.

        `dir` and `cwd` both name that folder. The other options are named like the flags of `ftsh-faults sweep`.
        """
        from ftsh_faults._sweep.options import SweepOptions, read_sweep_options
        from ftsh_faults._sweep.sweep import sweep

        injector = self._injector
        environment = without_ftsh_settings(current_environment())
        environment["PATH"] = injector.shims.original(environment.get("PATH", os.defpath))
        words = [os.fspath(word) for word in _command_line(argv)]
        given = read_sweep_options(self._registry, options)
        given.update(stubs=injector.plan.declared_stubs, seed=self.seed, trace=self._trace)
        report = sweep(SweepOptions(words, self._registry, environment, os.fspath(dir or cwd), **given))
        self._on_sweep(report)
        return report

    @property
    def _injector(self) -> Injector:
        if not self._open_injector:
            raise FaultError("the testbed is not open: use it as `with Testbed() as faults:`")
        return self._open_injector

    def _add(self, fault: declare.Fault) -> None:
        self._injector.add_fault(fault, os.getcwd(), os.environ.get("PATH", os.defpath))
        self._export()

    def _export(self) -> None:
        os.environ.update(self._injector.environment(os.environ))

    def _run(
        self,
        script: str | os.PathLike[str] | None,
        args: Sequence[Argument],
        timeout: float | None,
        cwd: str | os.PathLike[str] | None,
        env: Mapping[str, str] | None,
        stdin: str | bytes | None,
        **more: Any,
    ) -> Result:
        timeout = self._timeout if timeout is None else timeout
        environment = without_ftsh_settings(current_environment())
        if self._sandbox:
            environment |= self._sandbox.environment(environment)
        run = Run(
            args,
            os.fspath(cwd or os.curdir),
            environment,
            timeout or None,
            script,
            stdin=stdin,
            overrides=env or {},
            sandbox=self._sandbox,
            follows_sources=self._is_reported,
            wants_all_calls=self._is_reported and script is None,
            wants_coverage=self._wants_coverage,
            **more,
        )
        ending = execute(self._injector, self._warm_process(), run)
        result = ending.result
        self._on_ending(run, ending)
        if ending.stuck is not None:
            raise ftsh.ScriptTimeout(
                timeout,
                result,
                draw_tree(ending.stuck),
                ending.overflow or (ending.endless and f"timeout: {ending.endless}"),
            )
        return result

    def _folders_of_programs(self) -> list[str]:
        return [os.curdir]

    def _folders_in_use(self) -> list[str]:
        """Beside the present one. A sandbox shows them, even if they are in /tmp."""
        return []

    def _on_ending(self, run: Run, ending: Ending) -> None:
        """For the pytest plugin, which keeps them for its reports."""

    def _on_sweep(self, report: "SweepReport") -> None:
        """Likewise."""

    def _warm_process(self) -> WarmProcess:
        if not self._own_warm_process:
            self._own_warm_process = self._cleanup.enter_context(start_warm_process())
        return self._own_warm_process

    def _verify(self) -> None:
        if self._open_injector and (complaints := self._injector.complaints(lookups_unseen=True)):
            raise FaultNeverFired("\n\n".join(text for _, text in complaints))

    def _close(self) -> None:
        if self._open_injector:
            with contextlib.suppress(RuntimeError):  # its thread has failed, which has been reported
                self._last_calls, self._last_watched = self._open_injector.calls(), self._open_injector.watched_calls()
        self._open_injector = self._own_warm_process = None
        self._cleanup.close()


def _command_line(argv: Sequence[Any]) -> Sequence[Any]:
    if isinstance(argv, str | bytes) or not argv:
        raise FaultError(f"a command line is a list of words, such as ['bash', 'backup.sh'], not {argv!r}")
    return argv


def _restore(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
