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
from ftsh._runtime.flow import CATCHABLE, Failure
from ftsh._runtime.variables import Variables
from ftsh._syntax.nodes import Block, assigned_names

Step: TypeAlias = Callable[["Branch"], None]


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
        limit = self.settings.max_parallel
        # A `forall` always has its parent's place for one branch, so nested ones cannot deadlock.
        self.free_places = float("inf") if limit is None else limit - 1
        self.waiting_for_a_place: dict[Task, None] = {}

    @cached_property
    def assigned_names(self) -> set[str]:
        return assigned_names(self._tree)


class Branch:
    """The main line of a script, or one branch of a `forall`."""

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
        self._lineage = ""

    def fork(self, number: int, forall: Scope) -> "Branch":
        branch = Branch(self.shell, self.variables.copy(), self.directory, self.streams)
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

    def report(self, failure: Failure | MemoryError) -> None:
        """Nothing has run since the failure, so `line` is still its place."""
        if reason := failure.reason if isinstance(failure, Failure) else "out of memory":
            self.shell.journal.emit(Kind.ERROR, text=reason)

    def cancel_siblings(self) -> None:
        for forall in self.fails_with:
            forall.cancel()
