"""What a clean run makes of each file: which files are written by the steps that read it."""

from dataclasses import dataclass, field

from ftsh_faults._model.call import CallRecord, FileUse
from ftsh_faults._sweep.trial import Trial
from ftsh_faults._trace.paths import is_beneath


@dataclass
class _Step:
    """One pass over one statement, such as a pipeline with its redirections."""

    key: object
    makers: dict[str, CallRecord] = field(default_factory=dict)  # by command
    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    moves: list[list[str]] = field(default_factory=list)


class Flow:
    """Learnt from the studied run. A stub reads nothing, so it is taken to read the files that it names."""

    def __init__(self, studied: Trial, remote: set[CallRecord]) -> None:
        self._trial = studied
        self._steps: list[_Step] = []
        named = [FileUse(call.time, "read", studied.named.get(call, []), call) for call in remote]
        for use in sorted([*studied.uses, *named], key=lambda use: use.time):
            step = self._step_of(use.by)
            if use.how == "move":
                step.moves.append(use.paths)
            else:
                (step.read if use.how == "read" else step.written).update(use.paths)
        self.read = {name for step in self._steps for name in step.read}
        self.moved = {name for step in self._steps for move in step.moves for name in move}
        self.made_new = {use.paths[0] for use in studied.uses if use.how == "make"}
        self.appended = {use.paths[0] for use in studied.uses if use.how == "append"}

    def descendants(self, name: str) -> set[str]:
        """Every file that its data has reached, under each name that such a file has had."""
        holders, reached = {name}, set[str]()
        for step in self._steps:
            if any(is_beneath(holder, read) for holder in holders for read in step.read):
                holders |= step.written
                reached |= step.written
            for old, new in step.moves:
                moved = {new + holder[len(old) :] for holder in holders if is_beneath(holder, old)}
                holders = (holders - {old, new}) | moved
                reached |= moved
        return reached

    def is_read_at(self, name: str, location: str | None) -> bool:
        holders = {name, *self.descendants(name)}
        steps = (step for step in self._steps if location in map(self._trial.location, step.makers.values()))
        return any(is_beneath(holder, read) for step in steps for read in step.read for holder in holders)

    def _step_of(self, maker: CallRecord) -> _Step:
        place = self._trial.places.get(maker)
        line = place.command.statement.start_point[0] + 1 if place and place.command else place and place.line
        key, last = (place.path, line) if place else maker, self._steps[-1] if self._steps else None
        is_next_round = last and not maker.is_operation and last.makers.get(maker.command, maker) is not maker
        if not last or last.key != key or is_next_round:
            self._steps.append(last := _Step(key))
        last.makers[maker.command] = maker
        return last
