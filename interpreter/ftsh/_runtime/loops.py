"""`for`, `forany` and `forall`."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from random import Random

from ftsh._events import STRUCTURE, Kind
from ftsh._runtime.branch import Branch, Step
from ftsh._runtime.expressions import compile_items
from ftsh._runtime.flow import Break, Continue, Failure, Reported
from ftsh._runtime.parallel import Forall
from ftsh._runtime.variables import as_bytes
from ftsh._syntax.nodes import For
from ftsh._syntax.source import to_text

# A range stays a range, so that a long one costs nothing until it is reached.
Lists = list[Sequence[bytes | int]]


def compile_for(node: For, body: Step) -> Step:
    name, run = node.name.encode(), _LOOPS[node.keyword]
    parts = [compile_items(item) for item in node.items]
    heading = f"{node.keyword.upper()} {node.name}"

    def loop(branch: Branch) -> None:
        branch.line = node.line
        branch.shell.journal.emit(Kind.BLOCK, text=heading)
        lists, was_in_loop = [part(branch) for part in parts], branch.is_in_loop
        branch.is_in_loop = node.keyword == "for"
        try:
            run(branch, name, lists, body)
        finally:
            branch.is_in_loop = was_in_loop
        branch.shell.journal.emit(Kind.END, node.end_line)

    return loop


def _take(branch: Branch, name: bytes, item: bytes | int, line: int) -> None:
    shell = branch.shell
    shell.scheduler.tick()
    branch.variables.set(name, item)
    if shell.journal.level >= STRUCTURE:
        shell.journal.emit(Kind.ITEM, line, name=to_text(name), text=to_text(as_bytes(item)))


def _for_each(branch: Branch, name: bytes, lists: Lists, body: Step) -> None:
    line = branch.line
    for item in chain(*lists):
        _take(branch, name, item, line)
        try:
            body(branch)
        except Continue:
            continue
        except Break:
            break


def _for_any(branch: Branch, name: bytes, lists: Lists, body: Step) -> None:
    line = branch.line
    for item in _shuffled(lists, branch.random):
        _take(branch, name, item, line)
        if branch.attempt(body):
            return
    branch.shell.journal.emit(
        Kind.ERROR, line, text="FORANY failed for every item" if any(lists) else "FORANY has no items"
    )
    raise Reported(branch.status) if any(lists) else Failure()


def _for_all(branch: Branch, name: bytes, lists: Lists, body: Step) -> None:
    Forall(branch, name, body).run(chain(*lists))


def _shuffled(lists: Lists, random: Random) -> Iterator[bytes | int]:
    """A Fisher-Yates shuffle that remembers only the places it has disturbed."""
    sizes = [(items[-1] - items[0]) // items.step + 1 if isinstance(items, range) else len(items) for items in lists]
    moved: dict[int, int] = {}
    for last in range(sum(sizes) - 1, -1, -1):
        place = random.randint(0, last)
        index, moved[place] = moved.get(place, place), moved.get(last, last)
        for items, size in zip(lists, sizes, strict=True):
            if index < size:
                yield items[index]
                break
            index -= size


_LOOPS: dict[str, Callable[[Branch, bytes, Lists, Step], None]] = {
    "for": _for_each,
    "forany": _for_any,
    "forall": _for_all,
}
