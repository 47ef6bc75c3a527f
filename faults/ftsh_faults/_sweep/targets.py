"""Choosing the calls to fail, and naming each so that it is found again in another run."""

import os
import re
import shlex
import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase

from ftsh._internal import printable
from ftsh_faults._model.call import CallRecord
from ftsh_faults._sweep.noise import Noise
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.trial import Trial

# For these, status 1 is an answer: no match, they differ, false. This is the status that means trouble.
_ERROR_STATUS = dict.fromkeys(
    "[ bzcmp bzdiff bzgrep cmp diff diff3 egrep expr fgrep grep pgrep pidof rg sdiff test which "  # noqa: SIM905
    "xzcmp xzdiff xzgrep zcmp zdiff zegrep zfgrep zgrep".split(),
    2,
)
_LARGEST_SCRIPT = 1 << 20


@dataclass(frozen=True)
class Target:
    call: CallRecord
    number: int  # among the calls of its command, from 1
    location: str | None
    mentions: int  # how many lines of the script name the command
    selectors: list[dict[str, object]]  # ways to pick this call, the most exact first


def error_status(command: str) -> int | None:
    return _ERROR_STATUS.get(command)


def find_targets(observed: Trial, cleans: Sequence[Trial], options: SweepOptions) -> list[Target]:
    targets, lines = [], _program_lines(options)
    for command in dict.fromkeys(call.command for call in observed.calls):
        own = [call for call in observed.calls if call.command == command]
        samples = [[_arguments(call) for call in run.calls if call.command == command] for run in (observed, *cleans)]
        noise = Noise(samples, mask_numbers=False)
        named = re.compile(rf"(?<![\w./$-]){re.escape(command)}(?![\w./=-])")
        mentions = [place for place, line in lines.items() if named.search(line)]
        for number, call in enumerate(own, 1):
            globs = dict.fromkeys(noise.as_glob(_arguments(call), loosely) for loosely in (False, True))
            selectors = [_selector(glob, samples[0][:number]) for glob in globs] if len(own) > 1 else []
            targets.append(Target(call, number, _location(call, mentions), len(mentions), [*selectors, {"on": number}]))
    # The calls of one pipeline start in any order, so those of one line are sorted by name.
    first_seen: dict[object, int] = {}
    order = {
        call: first_seen.setdefault((call.script, call.line, call.site) if call.line else call, index)
        for index, call in enumerate(observed.calls)
    }
    targets = [target for target in targets if target.call is not observed.itself]
    return sorted(targets, key=lambda target: (order[target.call], target.call.command))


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
            flags = tuple(re.sub(r"\d+|=.*", "", word) for word in call.argv[1:] if word.startswith("-"))
            groups.setdefault((call.command, call.script, call.line, call.site, flags), []).append(target)
    chosen = set()
    for group in groups.values():
        sample = _sample(group, options) if _is_loop(group, options) else group
        chosen |= {target.call for target in sample}
        if len(sample) < len(group):
            where = f" at {group[0].location}" if group[0].location else ""
            numbers = ", ".join(str(target.number) for target in sample)
            notes.append(
                f"{len(group) - len(sample)} of {len(group)} calls of {group[0].call.command} in a loop{where}; "
                f"calls {numbers} were tried (--loop-sample 0 tries all)"
            )
    if excluded:
        notes.append("by --only or --skip: " + ", ".join(f"{name} ({count})" for name, count in excluded.items()))
    return [target for target in targets if target.call in chosen], [printable(note) for note in notes]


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
    return bool(group[0].call.line) or group[0].mentions < len(group)


def _location(call: CallRecord, mentions: list[str]) -> str | None:
    """ftsh and bash say where a call was made. Otherwise it is known if just one line names the command."""
    if call.line and call.script:
        return f"{os.path.normpath(call.script)}:{call.line}"
    return mentions[0] if len(mentions) == 1 else None


def _program_lines(options: SweepOptions) -> dict[str, str]:
    """The lines of the swept script by their places, without comments."""
    makefile = ["Makefile"] if os.path.basename(options.argv[0]) == "make" else []
    for name in (*makefile, *options.argv[:2]):
        paths = (os.path.join(options.directory, name), name, shutil.which(name, path=options.environment.get("PATH")))
        if path := next((path for path in paths if path and os.path.isfile(path) and os.access(path, os.R_OK)), None):
            with open(path, "rb") as file:
                data = file.read(_LARGEST_SCRIPT)
            if b"\0" not in data:
                lines = enumerate(os.fsdecode(data).split("\n"), 1)
                return {f"{os.path.normpath(name)}:{n}": re.sub(r"(^|\s)#.*|^\t[-@+]+", "", line) for n, line in lines}
    return {}
