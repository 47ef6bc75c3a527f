"""`a | b | c`: a task for each stage, and the first failure cancels the rest."""

from collections.abc import Sequence
from functools import partial

from ftsh._events import STRUCTURE, Kind
from ftsh._process.scheduler import Scope
from ftsh._process.streams import Stream
from ftsh._runtime.branch import Branch, Step
from ftsh._runtime.commands import compile_command
from ftsh._runtime.flow import Failure, Reported
from ftsh._syntax.nodes import Pipeline, Redirect


def compile_pipeline(node: Pipeline) -> Step:
    stages = [(compile_command(stage), stage.words[0].constant or "a variable's command") for stage in node.stages]
    redirections = [one for stage in node.stages for one in stage.redirections if isinstance(one, Redirect)]
    reads_a_variable = any(one.to_variable and one.mode == "<" for one in redirections)

    def pipeline(branch: Branch) -> None:
        branch.line = node.line
        if reads_a_variable:  # so that no other stage appends to it in place
            branch.variables.identity = object()
        _Stages(branch, stages).run()

    return pipeline


class _Stages:
    """The shell keeps each stage's ends of the pipes until that stage is over.

    So a SIGPIPE can only come once the reader's status is known, and no stage takes a failed writer's output for whole.
    """

    def __init__(self, parent: Branch, stages: Sequence[tuple[Step, str]]) -> None:
        self._parent = parent
        self._scheduler = parent.shell.scheduler
        self._task = self._scheduler.current
        self._stages = stages
        self._ends: list[list[Stream]] = [[] for _ in stages]
        self._running: set[int] = set()
        self._failure: tuple[int, int] | None = None  # the line and the status

    def run(self) -> None:
        parent, scheduler = self._parent, self._scheduler
        scheduler.checkpoint()
        parent.forall_count += 1
        streams = self._connect()
        with scheduler.scope() as scope:
            for index, own in enumerate(streams):
                branch = self._branch_for(index, own, scope)
                self._running.add(index)
                scheduler.start(partial(self._run_stage, index, branch), scope, branch)
            scheduler.wait(lambda: not self._running, shielded=True)
        if self._failure:
            parent.line, status = self._failure
            raise Reported(status)
        scheduler.checkpoint()

    def _connect(self) -> list[list[Stream]]:
        streams = [list(self._parent.streams) for _ in self._stages]
        try:
            for index in range(len(streams) - 1):
                streams[index + 1][0], streams[index][1] = self._parent.shell.system.pipe()
                self._ends[index].append(streams[index][1])
                self._ends[index + 1].append(streams[index + 1][0])
        except OSError as error:
            for end in (end for ends in self._ends for end in ends):
                end.close()
            raise Failure(f"cannot make a pipe: {error.strerror}") from None
        return streams

    def _branch_for(self, index: int, streams: list[Stream], scope: Scope) -> Branch:
        """The stages share the script's variables, so that `a | b -> result` leaves its result."""
        branch = self._parent.fork(index + 1, scope, self._parent.variables)
        branch.streams = streams[0], streams[1], streams[2]
        branch.may_have_terminal = self._parent.may_have_terminal
        if index + 1 < len(self._stages):
            branch.is_unread = lambda: index + 1 not in self._running
        return branch

    def _run_stage(self, index: int, branch: Branch) -> None:
        (command, name), journal = self._stages[index], branch.shell.journal
        try:
            if journal.level >= STRUCTURE:
                journal.emit(Kind.BRANCH, name="stage", text=str(index + 1))
            if status := branch.run_to_end(command):
                journal.emit(Kind.STAGE_FAILED, name=name, text=str(index + 1), status=status)
                self._failure = self._failure or (branch.line, status)
                branch.cancel_siblings()
        finally:
            if branch.directory is not self._parent.directory:  # a stage's `cd` is its own
                branch.variables.set(b"PWD", self._parent.directory.path)
            for end in self._ends[index]:
                end.close()
            self._running.remove(index)
            if not self._running:
                self._scheduler.wake(self._task)
