"""Choosing the calls to fail, and naming each so that it is found again in another run."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase

from ftsh._internal import printable
from ftsh_faults._model.call import CallRecord
from ftsh_faults._source.places import Place
from ftsh_faults._source.shell import ancestors, descendants, text_of
from ftsh_faults._sweep.noise import Noise
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.trial import Trial

# For these, status 1 is an answer: no match, they differ, false. This is the status that means trouble.
_ERROR_STATUS = dict.fromkeys(
    "[ bzcmp bzdiff bzgrep cmp diff diff3 egrep expr fgrep grep pgrep pidof rg sdiff test which "  # noqa: SIM905
    "xzcmp xzdiff xzgrep zcmp zdiff zegrep zfgrep zgrep".split(),
    2,
)


@dataclass(frozen=True)
class Target:
    call: CallRecord
    number: int  # among the calls of its command, from 1
    location: str | None
    mentions: int  # how many lines of the script name the command
    selectors: list[dict[str, object]]  # ways to pick this call, the most exact first
    is_in_loop: bool = False

    @property
    def group(self) -> tuple[object, ...]:
        """The same for each round of a loop."""
        flags = tuple(re.sub(r"\d+|=.*", "", word) for word in self.call.argv[1:] if word.startswith("-"))
        return self.call.command, self.location, flags


def error_status(command: str) -> int | None:
    return _ERROR_STATUS.get(command)


def find_targets(observed: Trial, cleans: Sequence[Trial], options: SweepOptions) -> list[Target]:
    targets, launchers = [], {call.parent for call in observed.calls if _only_launches(call.parent, call)}
    calls = _calls_of(observed, options)
    for command in dict.fromkeys(call.command for call in calls):
        own = [call for call in calls if call.command == command]
        runs = (_calls_of(run, options) for run in (observed, *cleans))
        samples = [[_arguments(call) for call in made if call.command == command] for made in runs]
        noise = Noise(samples, mask_numbers=False)
        for number, call in enumerate(own, 1):
            globs = dict.fromkeys(noise.as_glob(_arguments(call), loosely) for loosely in (False, True))
            selectors = [_selector(glob, samples[0][:number]) for glob in globs] if len(own) > 1 else []
            if call.is_operation and (place := observed.places.get(call)) and place.is_inherited:
                continue  # an installed program's own business
            mentions = _mentions(observed.places.get(call), command)
            targets.append(Target(call, number, observed.location(call), mentions, [*selectors, {"on": number}]))
    # The calls of one pipeline start in any order, so those of one line are sorted by name.
    first_seen: dict[object, int] = {}
    order = {call: first_seen.setdefault(observed.location(call) or call, index) for index, call in enumerate(calls)}
    targets = [target for target in targets if not (target.call.is_interpreter or target.call in launchers)]
    return sorted(targets, key=lambda target: (order[target.call], target.call.command))


def _calls_of(run: Trial, options: SweepOptions) -> list[CallRecord]:
    return sorted([*run.calls, *run.operations], key=lambda call: call.time) if options.deep else run.calls


def choose(targets: list[Target], options: SweepOptions) -> tuple[list[Target], list[str]]:
    """The targets worth a run, and a note for each that is left out."""
    groups: dict[object, list[Target]] = {}
    notes, excluded = [], Counter[str]()
    for target in targets:
        call = target.call
        if call.command in options.skip or (options.only and call.command not in options.only):
            excluded[call.command] += 1
        elif call.status and not (call.status == 1 and error_status(call.command)):
            notes.append(f"{describe(target)}: it fails in the clean run, with status {call.status}")
        else:
            groups.setdefault(target.group, []).append(target)
    chosen: dict[CallRecord, Target] = {}
    for group in groups.values():
        sample = _sample(group, options) if _is_loop(group, options) else group
        is_in_loop = bool(options.loop_sample and group[0].location) and group[0].mentions < len(group)
        chosen |= {target.call: replace(target, is_in_loop=is_in_loop) for target in sample}
        if len(sample) < len(group):
            where = f" at {group[0].location}" if group[0].location else ""
            numbers = ", ".join(str(target.number) for target in sample)
            notes.append(
                f"{len(group) - len(sample)} of {len(group)} calls of {group[0].call.command} in a loop{where}; "
                f"calls {numbers} were tried (--loop-sample 0 tries all)"
            )
    if excluded:
        notes.append("by --only or --skip: " + ", ".join(f"{name} ({count})" for name, count in excluded.items()))
    return [chosen[target.call] for target in targets if target.call in chosen], [printable(note) for note in notes]


def unmatched_names(targets: list[Target], options: SweepOptions) -> list[str]:
    """A note for each name after --only that the program never called."""
    called = sorted({target.call.command for target in targets})
    notes = []
    for name in (name for name in options.only if name not in called):
        nearest = get_close_matches(name, called, n=1)
        advice = f"did you mean {nearest[0]}?" if nearest else f"it called {', '.join(called)}"
        notes.append(printable(f"--only {name}: the program never called it; {advice}"))
    return notes


def describe(target: Target) -> str:
    return f"{shlex.join(target.call.argv)[:200]}" + (f" ({target.location})" if target.location else "")


def _arguments(call: CallRecord) -> str:
    return " ".join(call.argv[1:])


def _selector(glob: str, arguments_so_far: list[str]) -> dict[str, object]:
    """Counting only the calls that look alike makes the order of parallel ones irrelevant."""
    return {"args": glob, "on": max(sum(fnmatchcase(arguments, glob) for arguments in arguments_so_far), 1)}


def _sample(group: list[Target], options: SweepOptions) -> list[Target]:
    size = options.loop_sample
    return [group[round(index * (len(group) - 1) / max(size - 1, 1))] for index in range(size)]


def _is_loop(group: list[Target], options: SweepOptions) -> bool:
    if not options.loop_sample or len(group) <= options.loop_sample:
        return False
    return group[0].mentions < len(group)


def _only_launches(outer: CallRecord | None, inner: CallRecord) -> bool:
    """As `sudo`, `env` and `nice` do, which become the command that they are given."""
    return bool(outer and outer.pid == inner.pid and inner.argv[0] in outer.argv[1:])


def _mentions(place: Place | None, command: str) -> int:
    """A function such as `run() { "$@"; }` makes many calls from one line, and yet is no loop."""
    if not (place and place.command and place.command.name is None):
        return 1
    root = [place.command.node, *ancestors(place.command.node)][-1]
    return sum(text_of(node) == command for node in descendants(root) if node.type == "word")
