"""What a clean run undoes or clears away, and this run did not."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from ftsh._internal import printable
from ftsh_faults._model.call import CallRecord
from ftsh_faults._sweep.flow import Flow
from ftsh_faults._sweep.grounds import TEMPORARY
from ftsh_faults._sweep.intent import up_to_line
from ftsh_faults._sweep.trial import Trial
from ftsh_faults._trace.paths import is_beneath

# Words of command lines that undo each other. `un` and `de` before the later word are known without being listed.
_OPPOSITES = [
    set(pair.split("/"))
    for pair in "stop/start stop/restart mount/umount disable/enable down/up off/on pause/resume suspend/resume "  # noqa: SIM905
    "freeze/thaw drain/uncordon attach/detach open/close add/del add/remove add/delete create/remove create/delete "
    "create/destroy create/rm run/rm -A/-D -I/-D ro/rw false/true acquire/release login/logout +i/-i -STOP/-CONT "
    "deregister/register deactivate/activate unload/load offline/online enter/exit enter/leave".split()
]
# For another command, as for `sort`, these letters mean something else.
_OPPOSITE_FLAGS = {
    "fsfreeze": ("-f", "-u"),
    "xfs_freeze": ("-f", "-u"),
    "passwd": ("-l", "-u"),
    "usermod": ("-L", "-U"),
}
_MOST_PAIRED = 500
_REMOVERS = ("rm", "rmdir", "unlink", "shred")
_MAKERS = ("ln", "mkfifo", "mknod")  # of files that are never opened
_SCRATCH_NAME = re.compile(r"(?i)te?mp|lock|lck|pid|new|part|bak|old|log|work|~$")
_SPARE = re.compile(r"(?<!\.so)(?<!\d)\.\d$|(?:[-~]|[.-](?:old|bak))$")


class Undoing(NamedTuple):
    done: CallRecord
    undone: CallRecord


def _words(call: CallRecord) -> list[str]:
    return [call.command, *(part for word in call.argv[1:] for part in re.split("[=,]", word))]


def _undoes(first: str, second: str, command: str) -> bool:
    if (first, second) == _OPPOSITE_FLAGS.get(command):
        return True
    first, second = (word.removeprefix("--") for word in (first, second))
    if (subject := first.partition("-")[2]) and first[0] != "-" and subject == second.partition("-")[2]:
        first, second = (word.partition("-")[0] for word in (first, second))  # as in stop-instances
    if first == second or second in (f"un{first}", f"de{first}") or {first, second} in _OPPOSITES:
        return first != second
    stems = (at for at in range(1, len(first)) if first[:at] == second[:at])  # as in ifdown and ifup
    return any({first[at:].lower(), second[at:].lower()} in _OPPOSITES for at in stems)


def _undoing(done: CallRecord, later: CallRecord) -> Undoing | None:
    first, second = _words(done), _words(later)
    for word in second:
        if word not in first and (opposite := next((one for one in first if _undoes(one, word, done.command)), None)):
            is_same_tool = done.command == later.command or (opposite, word) == (done.command, later.command)
            subjects = {one for one in second[1:] if one != word and not one.startswith("-")}
            if (
                is_same_tool
                and opposite not in second
                and all(one in " ".join(first) or first[-1] in one for one in subjects)
            ):
                return Undoing(done, later)
    return None


def _worth_pairing(clean: Trial) -> list[CallRecord]:
    """Every pair is looked at, so a long run gives up the later rounds of its loops."""
    calls = list({tuple(call.argv): call for call in clean.calls if not call.status}.values())
    seen, rounds = Counter[object](), {}
    for call in calls:
        seen[line := (call.command, clean.location(call))] += 1
        rounds[call] = seen[line]
    kept = set(sorted(calls, key=rounds.__getitem__)[:_MOST_PAIRED])
    return [call for call in calls if call in kept]


class Leftovers:
    """Knows from a clean run which calls undo which, and which files are only there for a while."""

    def __init__(self, clean: Trial, flow: Flow) -> None:
        self._clean = clean
        self._flow = flow
        calls = _worth_pairing(clean)
        pairs = (_undoing(done, later) for index, done in enumerate(calls) for later in calls[index + 1 :])
        self._undoings = [pair for pair in pairs if pair]

    def is_clean_up(self, hit: CallRecord, trial: Trial) -> bool:
        """Whether the call is one that undoes or clears away the run's own doing."""
        if hit.command in _REMOVERS:
            old = [name for name, change in self._clean.changes.items() if change.before]
            return not any(is_beneath(name, path) for path in trial.named[hit] for name in old)
        calls = [hit, *(call for call in self._clean.calls if call.parent and call.parent.argv == hit.argv)]
        if any(hit.argv == call.argv for one in self._restorers.values() for call in up_to_line(self._clean, one)):
            return True
        return any(self._is_like(call, pair) for pair in self._undoings for call in calls)

    @cached_property
    def _kept(self) -> list[str]:
        """The files that a clean run touches, and leaves as they were. A spare copy does so only by chance."""
        return [
            name
            for name, (before, after, _) in self._clean.changes.items()
            if before and after and before.kind != "folder" and before[:3] == after[:3] and not _SPARE.search(name)
        ]

    @cached_property
    def _restorers(self) -> dict[str, CallRecord]:
        """The call that puts each back. A file that is written only once is made afresh, and not put back."""
        clean, kept, changed, found = self._clean, set(self._kept), set[str](), {}
        for use in (use for use in clean.uses if use.how != "read"):
            if use.how != "append" and use.paths[-1] in kept & changed:
                found[use.paths[-1]] = use.by
            changed.update(use.paths)
        for call in (call for call in clean.calls if call.command in _MAKERS):
            found |= {name: call for name in clean.named.get(call, [])[-1:] if name in kept}
        return found

    def unrestored(self, trial: Trial) -> Iterator[tuple[str, str]]:
        """Each with a name for its cause."""
        made = {tuple(call.argv) for call in trial.calls if call.status == 0}
        for pair in self._undoings:
            if tuple(pair.done.argv) in made and not any(self._is_like(call, pair) for call in trial.calls):
                done, undone = (printable(shlex.join(call.argv)[:100]) for call in pair)
                yield done, f"`{done}` was run, and `{undone}` never was"

        for name in filter(trial.changes.__contains__, self._kept):
            before, after, _ = trial.changes[name]
            if not after:
                yield name, f"{printable(name)} stays away, and a clean run puts it back"
            elif before and after.content != before.content and name in self._restorers:
                yield name, f"{printable(name)} stays changed, and a clean run puts it back"

    def flags(self, trial: Trial) -> Iterator[tuple[str, str]]:
        for name, (before, after, _) in trial.changes.items():
            if after and not before and self._is_flag(name):
                yield name, f"{printable(name)} stays, and a clean run removes it"

    def litter(self, trial: Trial) -> list[str]:
        """New files that no clean run leaves. Of a folder, only its name."""
        kept = {re.sub(r"\d+", "", name) for name in self._clean.changes}
        names = [name for name, change in trial.changes.items() if change.after and not change.before]
        names = [name for name in names if re.sub(r"\d+", "", name) not in kept]
        return [name for name in names if os.path.dirname(name) not in names]

    def _is_flag(self, name: str) -> bool:
        """A file that is there only for others to see, as one that turns on a maintenance page."""
        flow = self._flow
        makers = (use.by for use in self._clean.uses if use.paths == [name])
        is_for_a_while = name not in self._clean.changes and any(
            by.is_operation or by.command == "touch" for by in makers
        )
        is_scratch = name.startswith(TEMPORARY) or _SCRATCH_NAME.search(name) or name in flow.made_new
        is_in_new_folder = (
            os.path.dirname(name) and not os.path.isabs(name) and not self._is_lasting(os.path.dirname(name))
        )
        is_used = any(is_beneath(name, path) for path in (*flow.read, *flow.moved))
        return is_for_a_while and not (is_scratch or is_used or is_in_new_folder)

    def _is_lasting(self, folder: str) -> bool:
        return (
            not any(call.command in ("mkdir", "mktemp") for call in self._clean.calls) or folder in self._clean.changes
        )

    def _is_like(self, call: CallRecord, pair: Undoing) -> bool:
        return call.argv == pair.undone.argv or bool(_undoing(pair.done, call))
