"""The verdict on a faulted run, given what clean runs do."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ftsh._internal import printable, to_text
from ftsh_faults._run.result import describe_process, draw_tree
from ftsh_faults._sweep.grounds import TEMPORARY
from ftsh_faults._sweep.noise import Noise
from ftsh_faults._sweep.snapshot import Entry
from ftsh_faults._sweep.trial import Trial

_ATTEMPT_NUMBER = r"(?i)(?:(?<=attempt )|(?<=(?<![a-z])try )|(?<=retry ))#?\d+|\d+(?= (?:attempt|tr[yi]|retr))"
_RETRY_NOTICE = r"(?i)attempt|(?<![a-z])(?:re)?try"
_MOST_LINES_SHOWN = 3
_MOST_DIFFERENCES = 20


class Verdict(NamedTuple):
    name: str
    differences: list[str]


def judge(trial: Trial, cleans: Sequence[Trial], has_check: bool) -> Verdict:
    if trial.hung:
        return Verdict(
            "hung",
            [trial.ending.overflow or trial.ending.endless or "it never ended:", *draw_tree(trial.ending.stuck or [])],
        )
    if trial.failed_check is not None:
        said = printable(trial.failed_check[-200:])
        return Verdict("damaged", [f"the check failed{': ' if said else ''}{said}", *_differences(trial, cleans)])
    if len(trial.leaks) > max(len(clean.leaks) for clean in cleans):
        return Verdict("leaked", [f"it left process {describe_process(leak)}" for leak in trial.leaks])
    if trial.result.status not in (0, cleans[0].result.status):
        return Verdict("stopped", [])
    differences = [] if has_check else _differences(trial, cleans)
    return Verdict("silent" if differences else "recovered", differences)


def _was_retried(trial: Trial, cleans: Sequence[Trial]) -> bool:
    hit = [call.command for call in trial.calls if call.fault]
    counts = [Counter(call.command for call in run.calls) for run in (trial, *cleans)]
    return bool(hit) and counts[0][hit[0]] > max(count[hit[0]] for count in counts[1:])


def _differences(trial: Trial, cleans: Sequence[Trial]) -> list[str]:
    retried = _was_retried(trial, cleans)  # then it may well say so, in its output or in a log
    files, *clean_files = _final_states([trial, *cleans])
    names = Noise([list(version) for version in clean_files])
    missing, extra = names.compare(list(files))
    found = [f"{printable(name)} is missing" for name in missing] + [f"{printable(name)} is extra" for name in extra]
    versions = [_by_shape(version, names) for version in clean_files]
    for key, (name, entry) in _by_shape(files, names).items():
        if all(key in version for version in versions) and (
            change := _file_change(entry, [version[key][1] for version in versions], retried)
        ):
            found.append(f"{printable(name)} changed: {change}")
    outputs = [re.sub(_ATTEMPT_NUMBER, "N", run.stdout) if retried else run.stdout for run in (trial, *cleans)]
    if change := _text_change(outputs[0], outputs[1:], retried):
        found.append(f"the output changed: {change}")
    if len(found) > _MOST_DIFFERENCES:
        found[_MOST_DIFFERENCES:] = [f"and {len(found) - _MOST_DIFFERENCES} more"]
    return found


def _final_states(trials: Sequence[Trial]) -> list[dict[str, Entry]]:
    """Of each path that any of them changed. A temporary file counts only if every clean run leaves it."""
    before = {name: change.before for trial in trials for name, change in trial.changes.items()}
    states = []
    for trial in trials:
        state = before | {name: change.after for name, change in trial.changes.items()}
        kept = (
            name
            for name in sorted(state)
            if not name.startswith(TEMPORARY) or all(name in clean.changes for clean in trials[1:])
        )
        states.append({name: entry for name in kept if (entry := state[name])})
    return states


def _by_shape(files: dict[str, Entry], names: Noise) -> dict[str, tuple[str, Entry]]:
    """Files whose names vary can be told apart only if no two have the same shape."""
    shapes = Counter(map(names.shape, files))
    return {shape: (name, entry) for name, entry in files.items() if shapes[shape := names.shape(name)] == 1}


def _file_change(entry: Entry, cleans: list[Entry], retried: bool) -> str | None:
    if any(entry[:3] == clean[:3] for clean in cleans):
        return None
    first = cleans[0]
    if entry.kind == "file" and not entry.size and all(clean.size for clean in cleans):
        return f"it is empty, not {first.size} bytes"
    if entry.kind != first.kind:
        return f"it is a {entry.kind}, not a {first.kind}"
    if all(entry.mode != clean.mode for clean in cleans):
        return f"its mode is {entry.mode:o}, not {first.mode:o}"
    if not any(b"\0" in version.content for version in (entry, *cleans)):
        return _text_change(to_text(entry.content), [to_text(clean.content) for clean in cleans], retried)
    if any(clean.content != first.content for clean in cleans):  # so only its size can be compared
        sizes = [clean.size for clean in cleans]
        margin = max(sizes) - min(sizes) + max(sizes) // 20 + 8
        if min(sizes) - margin <= entry.size <= max(sizes) + margin:
            return None
    return f"it has {entry.size} bytes, not {first.size}" if entry.size != first.size else "it holds other bytes"


def _text_change(text: str, cleans: list[str], retried: bool) -> str | None:
    if text in cleans:
        return None
    noise, lines = Noise([clean.splitlines(keepends=True) for clean in cleans]), text.splitlines(keepends=True)
    missing, extra = noise.compare(lines)
    if retried and not missing and _adds_only_notices(extra, cleans[0]):
        return None
    parts = [f"{verb} {_quoted(some)}" for verb, some in (("it lacks", missing), ("it gains", extra)) if some]
    return "; ".join(parts) or ("its lines are in another order" if noise.is_reordered(lines) else None)


def _adds_only_notices(extra: list[str], clean: str) -> bool:
    """A retry that writes the same data twice has not recovered."""
    return bool(extra) and all(re.search(_RETRY_NOTICE, line) for line in set(extra) & set(clean.splitlines(True)))


def _quoted(lines: list[str]) -> str:
    shown = ", ".join(f"'{printable(line.rstrip(chr(10))[:80])}'" for line in lines[:_MOST_LINES_SHOWN])
    return shown + (f" and {len(lines) - _MOST_LINES_SHOWN} more lines" if len(lines) > _MOST_LINES_SHOWN else "")
