"""`forall`: a task for each item, and the first failure cancels the rest."""

from collections.abc import Iterable
from functools import partial

from ftsh._events import Kind
from ftsh._runtime.branch import Branch, Step
from ftsh._runtime.flow import Reported
from ftsh._runtime.variables import as_bytes
from ftsh._syntax.source import to_text

_BATCH = 1024  # branches that start together, before the shell looks for any that have failed


class Forall:
    def __init__(self, parent: Branch, name: bytes, body: Step) -> None:
        self._parent = parent
        self._shell = parent.shell
        self._task = parent.shell.scheduler.current
        self._name = name
        self._body = body
        self._running = 0
        self._failed_line: int | None = None
        self._status = 1

    def run(self, items: Iterable[bytes | int]) -> None:
        scheduler = self._shell.scheduler
        self._parent.forall_count += 1
        with scheduler.scope() as scope:
            try:
                for number, item in enumerate(items, 1):
                    if number % _BATCH == 0:
                        scheduler.give_way()
                    self._take_a_place()
                    branch = self._parent.fork(number, scope)
                    scheduler.start(partial(self._run_branch, branch, item), scope, branch)
            finally:
                scheduler.wait(lambda: not self._running, shielded=True)
        if self._failed_line is not None:
            self._parent.line = self._failed_line
            raise Reported(self._status)
        scheduler.checkpoint()

    def _take_a_place(self) -> None:
        shell = self._shell
        shell.waiting_for_a_place[self._task] = None
        try:
            shell.scheduler.wait(lambda: not self._running or shell.free_places > 0)
        finally:
            del shell.waiting_for_a_place[self._task]
        shell.scheduler.checkpoint()
        if self._running:
            shell.free_places -= 1
        self._running += 1

    def _give_up_a_place(self) -> None:
        shell = self._shell
        self._running -= 1
        if self._running:
            shell.free_places += 1
        else:
            shell.scheduler.wake(self._task)
        for task in shell.waiting_for_a_place:
            shell.scheduler.wake(task)

    def _run_branch(self, branch: Branch, item: bytes | int) -> None:
        try:
            self._shell.scheduler.checkpoint()
            branch.variables.set(self._name, item)
            self._shell.journal.emit(Kind.BRANCH, name=to_text(self._name), text=to_text(as_bytes(item)))
            if status := branch.run_to_end(self._body):
                if self._failed_line is None:
                    self._failed_line, self._status = branch.line, status
                branch.cancel_siblings()
        finally:
            branch.values.clear()  # closes its captures now, whoever still refers to the branch
            self._give_up_a_place()
