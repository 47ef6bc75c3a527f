"""Light tasks in one process, and scopes: the one path by which anything is cancelled."""

import heapq
import select
from collections.abc import Callable
from itertools import count
from time import monotonic
from typing import Self

from greenlet import getcurrent, greenlet

from ftsh._events import Place

_SLICE = 0.002
_SLICES_PER_TURN = 3  # so that one pause of the whole process does not reorder the branches
_LONGEST_POLL = 86400.0
_AFTERMATH = 2.0

Ready = list[tuple[int, int]]


class Cancelled(BaseException):
    """Unwinds a task to the outermost scope that was cancelled."""

    def __init__(self, by_deadline: bool) -> None:
        self.by_deadline = by_deadline


class Timer:
    __slots__ = ("action",)

    def __init__(self, action: Callable[[], None]) -> None:
        self.action: Callable[[], None] | None = action


class Scope:
    """A stretch of a task that can be cancelled, together with all the scopes and tasks inside it."""

    __slots__ = ("_parent", "_scheduler", "_timer", "doomed", "expired", "grace", "inner", "task")

    def __init__(self, scheduler: "Scheduler", parent: "Scope | None", task: "Task | None") -> None:
        self._scheduler = scheduler
        self._parent = parent
        self.inner: dict[Scope, None] = {}
        self._timer: Timer | None = None
        self.task = task
        self.grace: float | None = None  # how long it outlasts a cancellation from outside
        self.doomed: bool = parent.doomed if parent else False
        self.expired: bool = parent.expired if parent else False
        if parent:
            parent.inner[self] = None

    def cancel(self, by_deadline: bool = False) -> None:
        self._scheduler.last_cancellation = monotonic()
        pending = [self]
        while pending:
            scope = pending.pop()
            if scope.grace is not None and scope is not self:
                scope.start_grace()
            elif not scope.doomed:
                scope.doomed, scope.expired = True, by_deadline
                pending.extend(reversed(scope.inner))
                if scope.task:
                    self._scheduler.wake(scope.task)

    def shield(self, grace: float) -> None:
        """Let it go on for so long after a scope around it is cancelled, or has been."""
        was_doomed, self.doomed, self.expired, self.grace = self.doomed, False, False, grace
        if was_doomed:
            self.start_grace()

    def start_grace(self) -> None:
        if not self._timer and self.grace is not None:
            self.expire_at(self._scheduler.now() + self.grace)

    def lineage(self) -> list["Scope"]:
        line = [self]
        while parent := line[-1]._parent:  # noqa: SLF001 - of its own class
            line.append(parent)
        return line

    def expire_at(self, deadline: float) -> None:
        self._timer = self._scheduler.call_at(deadline, lambda: self.cancel(by_deadline=True))

    def close(self) -> None:
        assert self._parent
        del self._parent.inner[self]
        if self._timer:
            self._scheduler.forget(self._timer)
        self.task = None

    def __enter__(self) -> Self:
        assert self.task
        self.task.scope = self
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        assert self.task
        assert self._parent
        self.task.scope = self._parent
        self.close()
        return kind is Cancelled and not self._parent.doomed


class Task:
    __slots__ = ("finished", "place", "queued", "runner", "scope")

    def __init__(self, scheduler: "Scheduler", parent: Scope, place: Place | None) -> None:
        self.scope = Scope(scheduler, parent, self)
        self.place = place
        self.queued = False
        self.finished = False
        self.runner: greenlet


class Scheduler:
    """Runs tasks until each must wait, then sleeps until a descriptor or a timer has news."""

    def __init__(self, now: Callable[[], float], idle: Callable[[float | None], Ready]) -> None:
        self.now = now
        self._idle = idle
        self._hub = getcurrent()
        self._poller = select.poll()
        self._queue: list[Task] = []
        self._timers: list[tuple[float, int, Timer]] = []
        self._forgotten_timers = 0
        self._order = count()
        self._watchers: dict[int, dict[Callable[[], None], int]] = {}
        self._interruptions: list[Callable[[], None]] = []
        self._slice_end = 0.0
        self._slices_used = 0
        self.before_turn: Callable[[Task], None] | None = None
        self.last_cancellation = float("-inf")
        self.root = Scope(self, None, None)
        self.current = Task(self, self.root, None)
        self.current.finished = True

    def run(self, main: Callable[[], None], place: Place | None = None) -> None:
        first = self.start(main, self.root, place)
        while True:
            queue, self._queue = self._queue, []
            for task in queue:
                task.queued = False
                if not task.finished:
                    self.current, self._slices_used = task, 0
                    if self.before_turn:
                        self.before_turn(task)
                    task.runner.switch()
            if first.finished:
                return
            self._dispatch(self._poller.poll(0) if self._queue or self._interruptions else self._sleep())
            self._attend()

    def start(self, work: Callable[[], None], parent: Scope, place: Place | None = None) -> Task:
        task = Task(self, parent, place)

        def run_to_end() -> None:
            try:
                work()
            except Cancelled:
                pass
            finally:
                task.finished = True
                task.scope.close()

        task.runner = greenlet(run_to_end, self._hub)
        self.wake(task)
        return task

    def scope(self) -> Scope:
        """A new scope for the current task to enter."""
        return Scope(self, self.current.scope, self.current)

    def wake(self, task: Task) -> None:
        if not task.queued:
            task.queued = True
            self._queue.append(task)

    def wait(self, until: Callable[[], object], deadline: float | None = None, shielded: bool = False) -> bool:
        """Wait for `until` to hold, and say whether it did in time. Whoever makes it hold must wake the task.

        Raises Cancelled unless `shielded`, which is for cleaning up after a cancellation.
        """
        task = self.current
        timer = None if deadline is None else self.call_at(deadline, lambda: self.wake(task))
        try:
            while not until():
                if task.scope.doomed and not shielded:
                    raise Cancelled(task.scope.expired)
                if timer and timer.action is None:
                    return False
                self._hub.switch()
            return True
        finally:
            if timer:
                self.forget(timer)

    def sleep_until(self, deadline: float | None) -> None:
        self.wait(lambda: False, deadline)

    def pause(self, seconds: float) -> None:
        """A short sleep that no cancellation ends."""
        self.wait(lambda: False, self.now() + seconds, shielded=True)

    def wait_for_descriptor(
        self,
        descriptor: int,
        events: int,
        deadline: float | None = None,
        shielded: bool = False,
        or_until: Callable[[], object] = bool,
    ) -> None:
        task, ready = self.current, False

        def on_ready() -> None:
            nonlocal ready
            ready = True
            self.wake(task)

        self.watch(descriptor, events, on_ready)
        try:
            self.wait(lambda: ready or or_until(), deadline, shielded)
        finally:
            self.unwatch(descriptor, on_ready)

    def watch(self, descriptor: int, events: int, on_ready: Callable[[], None]) -> None:
        self._watchers.setdefault(descriptor, {})[on_ready] = events
        self._register(descriptor)

    def unwatch(self, descriptor: int, on_ready: Callable[[], None]) -> None:
        del self._watchers[descriptor][on_ready]
        self._register(descriptor)

    def call_at(self, deadline: float, action: Callable[[], None]) -> Timer:
        timer = Timer(action)
        heapq.heappush(self._timers, (deadline, next(self._order), timer))
        self._slice_end = 0.0
        return timer

    def forget(self, timer: Timer) -> None:
        if timer.action is not None:
            timer.action = None
            self._forgotten_timers += 1
            if self._forgotten_timers > max(len(self._timers) // 2, 64):
                self._timers = sorted(entry for entry in self._timers if entry[2].action)
                self._forgotten_timers = 0

    def interrupt(self, action: Callable[[], None]) -> None:
        """Have `action` run at the next safe point. This is all that a signal handler may do."""
        self._interruptions.append(action)
        self._slice_end = 0.0

    def checkpoint(self) -> None:
        """Raise Cancelled if a limit has passed or a signal has come. Other tasks do not run."""
        if self._timers or self._interruptions:
            self._attend()
        if self.current.scope.doomed:
            raise Cancelled(self.current.scope.expired)

    def tick(self) -> None:
        """A checkpoint that is cheap enough for every round of a loop, and gives other tasks their turns."""
        if monotonic() >= self._slice_end:
            self._slices_used += 1
            if self._slices_used > _SLICES_PER_TURN:
                self.give_way()
            self.checkpoint()
            self._slice_end = monotonic() + min(_SLICE, self.time_to_spare())

    def give_way(self) -> None:
        self.wake(self.current)
        self._hub.switch()

    def time_to_spare(self) -> float:
        """How long the whole shell may block before a timer or a signal needs it."""
        deadline = self._next_deadline()
        if self._interruptions:
            return 0
        return _LONGEST_POLL if deadline is None else min(max(deadline - self.now(), 0), _LONGEST_POLL)

    def recently_cancelled(self) -> bool:
        return self.current.scope.doomed or monotonic() < self.last_cancellation + _AFTERMATH

    def poll(self) -> Ready:
        """Block until a watched descriptor is ready or the next timer is due."""
        if self._next_deadline() is None and not self._interruptions:
            return self._poller.poll()
        return self._poller.poll(self.time_to_spare() * 1000)

    def _sleep(self) -> Ready:
        return self._idle(self._next_deadline())

    def _next_deadline(self) -> float | None:
        while self._timers and self._timers[0][2].action is None:
            heapq.heappop(self._timers)
            self._forgotten_timers -= 1
        return self._timers[0][0] if self._timers else None

    def _attend(self) -> None:
        while self._interruptions:
            self._interruptions.pop(0)()
        while (deadline := self._next_deadline()) is not None and deadline <= self.now():
            timer = heapq.heappop(self._timers)[2]
            action, timer.action = timer.action, None
            assert action
            action()

    def _dispatch(self, ready: Ready) -> None:
        for descriptor, _ in ready:
            for on_ready in list(self._watchers.get(descriptor, ())):
                on_ready()

    def _register(self, descriptor: int) -> None:
        if masks := set(self._watchers[descriptor].values()):
            self._poller.register(descriptor, sum(masks))
        else:
            del self._watchers[descriptor]
            self._poller.unregister(descriptor)
