"""How a run's files and output differ from those of the clean runs, in plain words."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ftsh._internal import printable, to_text
from ftsh_faults._sweep.grounds import TEMPORARY
from ftsh_faults._sweep.intent import has_parallel_jobs
from ftsh_faults._sweep.noise import Noise
from ftsh_faults._sweep.snapshot import Entry
from ftsh_faults._sweep.trial import Trial

OUTPUT = ""  # in place of a file's name

_ATTEMPT_NUMBER = r"(?i)(?:(?<=attempt )|(?<=(?<![a-z])try )|(?<=retry ))#?\d+|\d+(?= (?:attempt|tr[yi]|retr))"
_RETRY_NOTICE = r"(?i)attempt|(?<![a-z])(?:re)?try"
_MOST_LINES_SHOWN = 3
_REORDERED = "its lines are in another order"


class Difference(NamedTuple):
    name: str
    how: str  # "missing", "extra", "emptied", "changed", "attributes" or "stale"
    text: str


def was_retried(trial: Trial, cleans: Sequence[Trial]) -> bool:
    counts = [Counter(call.command for call in (*run.calls, *run.operations)) for run in (trial, *cleans)]
    return any(counts[0][hit.command] > max(count[hit.command] for count in counts[1:]) for hit in trial.hits[:1])


def differences(trial: Trial, cleans: Sequence[Trial]) -> list[Difference]:
    retried = was_retried(trial, cleans)  # then it may well say so, in its output or in a log
    found = list(file_differences(trial, cleans, retried))
    outputs = [re.sub(_ATTEMPT_NUMBER, "N", run.stdout) if retried else run.stdout for run in (trial, *cleans)]
    if any("\0" in output for output in outputs):
        sizes = [len(output) for output in outputs]
        is_other = outputs[0] not in outputs[1:] and (len(set(outputs[1:])) == 1 or sizes[0] < min(sizes[1:]) // 2)
        change = f"it has {sizes[0]} characters of binary data, not {sizes[1]}" if is_other else None
    else:
        change = _text_change(outputs[0], outputs[1:], retried)
    found += [Difference(OUTPUT, "changed", f"the output changed: {change}")] if change else []
    return [one for one in found if not (one.text.endswith(_REORDERED) and has_parallel_jobs(cleans[0]))]


def file_differences(trial: Trial, cleans: Sequence[Trial], retried: bool = False) -> Iterator[Difference]:
    files, *clean_files = final_states([trial, *cleans])
    names = Noise([list(version) for version in clean_files])
    missing, extra = names.compare(list(files))
    yield from (Difference(name, "missing", f"{printable(name)} is missing") for name in missing)
    yield from (Difference(name, "extra", f"{printable(name)} is extra") for name in extra)
    strays = {files[name].content: name for name in extra if files[name].size}
    for name in missing:
        if name in clean_files[0] and (twin := strays.pop(clean_files[0][name].content, None)):
            text = f"what belongs in {printable(name)} only has another name, {printable(twin)}"
            yield Difference(name, "missing", text)
    versions = [_by_shape(version, names) for version in clean_files]
    for key, (name, entry) in _by_shape(files, names).items():
        if not all(key in version for version in versions):
            continue
        entries = [version[key][1] for version in versions]
        content, attributes = _content_change(entry, entries, retried), _attribute_change(entry, entries)
        if content or attributes:
            how = "attributes" if not content else "changed" if entry.content else "emptied"
            yield Difference(name, how, f"{printable(name)} changed: {'; '.join(filter(None, [content, attributes]))}")
        elif entry.is_file and not _rewrites(trial, name) and all(_rewrites(clean, name) for clean in cleans):
            yield Difference(name, "stale", f"{printable(name)} was left alone, and every clean run rewrites it")


def masked_names(cleans: Sequence[Trial]) -> list[str]:
    """What the clean runs themselves do not agree on, so that a real difference could hide there."""
    first, *others = final_states([cleans[0], *cleans])[1:]
    names = [name for name, entry in first.items() if any(entry[:3] != other.get(name, ())[:3] for other in others)]
    return [*map(printable, names), *["the output"] * (len({clean.stdout for clean in cleans}) > 1)]


def final_states(trials: Sequence[Trial]) -> list[dict[str, Entry]]:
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


def _rewrites(trial: Trial, name: str) -> bool:
    return name in trial.changes and trial.changes[name].is_rewritten


def _by_shape(files: dict[str, Entry], names: Noise) -> dict[str, tuple[str, Entry]]:
    """Files whose names vary can be told apart only if no two have the same shape."""
    shapes = Counter(map(names.shape, files))
    return {shape: (name, entry) for name, entry in files.items() if shapes[shape := names.shape(name)] == 1}


def _attribute_change(entry: Entry, cleans: list[Entry]) -> str | None:
    if entry.kind == cleans[0].kind and all(entry.mode != clean.mode for clean in cleans):
        return f"its mode is {entry.mode:o}, not {cleans[0].mode:o}"
    if entry.kind == cleans[0].kind and all(entry.owner != clean.owner for clean in cleans):
        return "its owner is {}:{}, not {}:{}".format(*entry.owner, *cleans[0].owner)
    return None


def _is_text(entry: Entry) -> bool:
    return b"\0" not in entry.content and to_text(entry.content[:4096]).encode(errors="replace").count(b"?") < 200


def _content_change(entry: Entry, cleans: list[Entry], retried: bool) -> str | None:
    if any((entry.kind, entry.content) == (clean.kind, clean.content) for clean in cleans):
        return None
    first = cleans[0]
    if entry.kind == "file" and not entry.size and all(clean.size for clean in cleans):
        return f"it is empty, not {first.size} bytes"
    is_broken_off = entry.is_file and first.is_file and entry.content[-1:] not in b"\n" and entry.is_start_of(first)
    if is_broken_off and entry.size < 0.9 * min(clean.size for clean in cleans):
        return f"it is cut short, at {entry.size} of {first.size} bytes"
    if entry.kind != first.kind:
        return f"it is a {entry.kind}, not a {first.kind}"
    if all(map(_is_text, (entry, *cleans))):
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
    return "; ".join(parts) or (_REORDERED if noise.is_reordered(lines) else None)


def _adds_only_notices(extra: list[str], clean: str) -> bool:
    """A retry that writes the same data twice has not recovered."""
    return bool(extra) and all(re.search(_RETRY_NOTICE, line) for line in set(extra) & set(clean.splitlines(True)))


def _quoted(lines: list[str]) -> str:
    lines = sorted(lines, key=lambda line: not line.strip())  # an empty one says least
    shown = ", ".join(f"'{printable(line.rstrip(chr(10))[:80])}'" for line in lines[:_MOST_LINES_SHOWN])
    return shown + (f" and {len(lines) - _MOST_LINES_SHOWN} more lines" if len(lines) > _MOST_LINES_SHOWN else "")
