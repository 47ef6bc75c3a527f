"""The state that a running script has: some shared by the whole shell, some private to each branch."""

from collections.abc import Callable
from functools import cached_property
from random import Random
from typing import TypeAlias

from ftsh._events import Kind
from ftsh._process.files import Directory
from ftsh._process.scheduler import Scope, Task
from ftsh._process.streams import Streams
from ftsh._process.system import System
from ftsh._runtime.flow import CATCHABLE, BranchEnded, Caller, Failure, Reported, Return
from ftsh._runtime.variables import Variables
from ftsh._syntax.nodes import Block, assigned_names
from ftsh._syntax.source import to_text

Step: TypeAlias = Callable[["Branch"], None]


_MOST_CALLERS = 10
_DEFAULT_PATH = b"/usr/local/bin:/usr/bin:/bin"


class Shell:
    """What all the branches of one script share."""

    def __init__(self, system: System, tree: Block) -> None:
        self._tree = tree
        self.system = system
        self.settings = system.settings
        self.scheduler = system.scheduler
        self.journal = system.journal
        self.functions: dict[bytes, Step] = {}
        self.exit_status: int | None = None
        self.first_umask: int | None = None  # known once the script has changed it
        limit = self.settings.max_parallel
        # A `forall` always has its parent's place for one branch, so nested ones cannot deadlock.
        self.free_places = float("inf") if limit is None else limit - 1
        self.waiting_for_a_place: dict[Task, None] = {}

    @cached_property
    def assigned_names(self) -> set[str]:
        return assigned_names(self._tree)


class Branch:
    """The main line of a script, one branch of a `forall`, or one stage of a pipeline."""

    def __init__(self, shell: Shell, variables: Variables, directory: Directory, streams: Streams) -> None:
        self.shell = shell
        self.variables = variables
        self.values = variables.values
        self.directory = directory
        self.streams = streams
        self.arguments: list[bytes] = []  # $0 first
        self.line = 0
        self.label = ""
        self.call_depth = 0
        self.forall_count = 0
        self.fails_with: tuple[Scope, ...] = ()  # the foralls that a failure here is sure to end
        self.callers: Caller | None = None
        self.status = 0  # of the last failure that was reported
        self.umask: int | None = None
        self.is_in_loop = False
        self.has_clean_up = False  # a `finally` is waiting
        self.may_have_terminal = True
        self.is_unread: Callable[[], bool] = bool  # whether it feeds a stage that has ended
        self._lineage = ""

    def fork(self, number: int, forall: Scope, variables: Variables | None = None) -> "Branch":
        branch = Branch(self.shell, variables or self.variables.copy(), self.directory, self.streams)
        branch.callers, branch.umask, branch.is_unread = self.callers, self.umask, self.is_unread
        branch.may_have_terminal = False
        branch.arguments = self.arguments
        branch.line = self.line
        branch.label = f"{self.label}.{number}" if self.label else str(number)
        branch.call_depth = self.call_depth
        branch.fails_with = (*self.fails_with, forall)
        branch._lineage = f"{self._lineage}/{self.forall_count}.{number}"
        return branch

    @cached_property
    def random(self) -> Random:
        """Each branch has its own, so that a seed fixes its choices however the branches interleave."""
        seed = self.shell.settings.seed
        return Random(None if seed is None else f"{seed}{self._lineage}")

    @property
    def search_path(self) -> bytes:
        path = self.variables.text(b"PATH")
        return _DEFAULT_PATH if path is None else path

    def attempt(self, body: Step) -> bool:
        """Run `body`, and contain its failure."""
        fails_with, self.fails_with = self.fails_with, ()
        try:
            body(self)
        except CATCHABLE as failure:
            self.report(failure)
            return False
        finally:
            self.fails_with = fails_with
        return True

    def run_to_end(self, body: Step) -> int:
        """Run the whole of a branch that is not the main line, and give its status."""
        try:
            body(self)
        except CATCHABLE as failure:
            self.report(failure)
            return self.status
        except BranchEnded as ended:
            return ended.status
        except Return:
            pass
        return 0

    def report(self, failure: Failure | MemoryError) -> None:
        """Nothing has run since the failure, so `line` is still its place."""
        if reason := failure.reason if isinstance(failure, Failure) else "out of memory":
            self.shell.journal.emit(Kind.ERROR, text=reason)
        self.status = getattr(failure, "status", 1)
        if not isinstance(failure, Reported) and (callers := getattr(failure, "callers", None) or self.callers):
            self.shell.journal.emit(Kind.CALL_CHAIN, text=_chain(callers))

    def cancel_siblings(self) -> None:
        for forall in self.fails_with:
            forall.cancel()


def _chain(caller: Caller | None) -> str:
    links: list[str] = []
    while caller and len(links) < _MOST_CALLERS:
        links.append(f"{to_text(caller.function)}, called on line {caller.line}")
        caller = caller.outer
    return " in ".join([*links, *["..."] * bool(caller)])
