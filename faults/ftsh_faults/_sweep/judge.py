"""The verdict on a faulted run, and how much it matters."""

import os
import re
import shlex
import signal
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import ftsh_faults._sweep.intent as intent
from ftsh._internal import printable
from ftsh_faults._model.call import CallRecord
from ftsh_faults._run.result import describe_process, draw_tree
from ftsh_faults._sweep.differences import OUTPUT, Difference, differences, file_differences, was_retried
from ftsh_faults._sweep.flow import Flow
from ftsh_faults._sweep.leftovers import Leftovers
from ftsh_faults._sweep.losses import losses
from ftsh_faults._sweep.noise import Noise
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.report import ERROR, NOTE
from ftsh_faults._sweep.trial import Trial, complaint_of

_MOST_DIFFERENCES = 20
_LOG = re.compile(r"(?:^|[/._-])logs?(?:$|[/._-])|\.err$|^/var/cache/")
_NUMBERED = re.compile(r"(?:\.\d+(?:\.\w+)?|[-~])$")
_MESSENGERS = ("logger", "mail", "mailx", "sendmail", "wall", "notify-send", "systemd-cat", "tput", "clear")
# These compute from their arguments alone, so only a machine that can start nothing at all makes them fail.
_HARDLY_FAILING = (
    "basename",
    "dirname",
    "expr",
    "getopt",
    "true",
    "test",
    "[",
    "pwd",
    "readlink",
    "realpath",
    "which",
    "id",
    "whoami",
    "sleep",
)


_QUESTIONS = ("grep", "egrep", "fgrep", "cmp", "diff", "ls", "stat", "getent", "pgrep", "pidof", "mountpoint", "dpkg")


class Verdict(NamedTuple):
    name: str
    differences: Sequence[str] = ()
    severity: str | None = None
    cause: str | None = None  # the same for findings on several lines that one change would mend
    is_certain: bool = False  # neither noise nor timing could explain it


class Judge:
    """`cleans` begins with the studied run. `second` is a healthy run on what a clean one left."""

    def __init__(self, options: SweepOptions, cleans: Sequence[Trial], second: Trial | None) -> None:
        self._options = options
        self.cleans = cleans
        self._second = second
        self._stubbed = {stub.command for stub in options.stubs}

    def is_remote(self, call: CallRecord) -> bool:
        """Whether its work lies where a sweep cannot look."""
        return call.command in self._stubbed or call.command in self._connecting

    @cached_property
    def _connecting(self) -> set[str]:
        return {"connect", *(call.command for call in self.cleans[0].calls if call.has_connected)}

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self.cleans[0], set(filter(self.is_remote, self.cleans[0].calls)))

    @cached_property
    def _leftovers(self) -> Leftovers:
        return Leftovers(self.cleans[0], self._flow)

    def verdict(self, trial: Trial, run_again: Callable[[], Trial]) -> Verdict:
        found = self._worst(trial, run_again)
        hit, texts = trial.hits[0], list(found.differences)
        if len(texts) > _MOST_DIFFERENCES:
            texts[_MOST_DIFFERENCES:] = [f"and {len(texts) - _MOST_DIFFERENCES} more"]
        is_far_fetched = (
            hit.command.rpartition("-")[2] in _HARDLY_FAILING and hit.fault == "fail" and not self.is_remote(hit)
        )
        is_far_fetched = is_far_fetched or (hit.fault == "fail" and intent.only_edits_text(trial, hit))
        return found._replace(differences=texts, severity=NOTE if found.severity and is_far_fetched else found.severity)

    def _worst(self, trial: Trial, run_again: Callable[[], Trial]) -> Verdict:
        is_deep, has_stopped = self._options.deep, trial.result.status not in (0, self._options.status)
        if trial.hung:
            return self._hung(trial)
        if trial.failed_check is not None:
            said = printable(trial.failed_check[-200:])
            changes = [one.text for one in differences(trial, self.cleans)]
            return Verdict("damaged", [f"the check failed{': ' if said else ''}{said}", *changes], ERROR)
        lost_work = self._lost_work(trial)
        if is_deep and (lost := dict(losses(trial, self.cleans[0], self._flow, lost_work))):
            return Verdict("destroyed", [*lost.values()], ERROR, min(lost) if has_stopped else None, self._is_steady)
        if len(trial.leaks) > max(len(clean.leaks) for clean in self.cleans):
            had_no_say = is_deep and trial.result.status == -signal.SIGINT  # as with any job of a script with no trap
            left = [f"it left process {describe_process(leak)}" for leak in trial.leaks]
            return Verdict("leaked", left, NOTE if had_no_say else ERROR, trial.leaks[0].name if is_deep else None)
        silent = None if has_stopped or self._options.check else self._silent(trial, lost_work)
        if (
            is_deep
            and not (silent and silent.severity == ERROR)
            and (left_behind := self._left_behind(trial, run_again))
        ):
            return left_behind if left_behind.severity == ERROR or not silent else silent
        return silent or Verdict("stopped" if has_stopped else "recovered")

    @cached_property
    def _is_steady(self) -> bool:
        """Whether every clean run leaves exactly the same files."""
        states = [{name: change.after for name, change in clean.changes.items()} for clean in self.cleans]
        return all(state == states[0] for state in states)

    def _hung(self, trial: Trial) -> Verdict:
        ending, hit = trial.ending, trial.hits[0]
        if self._options.deep and hit.fault == "hang" and not ending.endless:
            return Verdict("hung", ["no time limit ends the wait"], NOTE, None, True)
        told = [ending.overflow or ending.endless or "it never ended:", *draw_tree(ending.stuck or [])]
        return Verdict("hung", told, ERROR, None, bool(ending.deadlocked))

    def _lost_work(self, trial: Trial) -> bool:
        """Whether a remote call failed, and was not made good by another try."""
        hit = trial.hits[0]

        def successes(run: Trial) -> int:
            return sum(one.command == hit.command and not one.status for one in (*run.calls, *run.operations))

        later = [one for one in (*trial.calls, *trial.operations) if one.argv == hit.argv and one.time > hit.time]
        is_made_good = successes(trial) >= successes(self.cleans[0]) and any(not one.status for one in later)
        has_other_try = was_retried(trial, self.cleans) and successes(trial) >= successes(self.cleans[0])
        return self.is_remote(hit) and bool(hit.status) and not (is_made_good or has_other_try)

    def _silent(self, trial: Trial, lost_work: bool) -> Verdict | None:
        hit, found = trial.hits[0], differences(trial, self.cleans)
        is_waived, is_asked = intent.is_waived(trial, hit), intent.is_question(trial, hit) and len(trial.hits) == 1
        if is_waived:
            found = [one for one in found if one.how != "stale"]
        texts, is_ignored = [one.text for one in found], False
        if lost_work and not is_waived and (found or not is_asked) and self._went_on(trial, heeds_stderr=not found):
            tries = f" {len(trial.hits)} times" if trial.hits[1:] else ""
            texts.append(f"{printable(hit.command)} failed{tries}, and the script went on as if it had not")
            is_ignored = True
        skipped = [] if is_waived or is_asked or is_ignored else self._remote_differences(trial)
        if not (texts or skipped):
            return None
        is_foreseen = is_waived or (is_asked and hit.fault == "fail" and not hit.is_operation and self._only_asks(hit))
        is_foreseen = is_foreseen or (is_asked and bool(found) and all(one.how == "attributes" for one in found))
        is_foreseen = is_foreseen or (not found and not skipped and intent.is_substituted(trial, hit))
        is_minor = hit.command in _MESSENGERS or intent.is_in_trap(trial, hit) or is_foreseen
        is_minor = is_minor or (self._options.deep and hit.command == "rm" and self._leftovers.is_clean_up(hit, trial))
        matters = is_ignored or bool(skipped) or any(map(self._is_result, found))
        is_certain = self._is_steady and all(one.how != "changed" for one in found) and not skipped
        return Verdict("silent", [*texts, *skipped], ERROR if matters and not is_minor else NOTE, None, is_certain)

    def _only_asks(self, hit: CallRecord) -> bool:
        """A condition that changes nothing has only been given another answer."""
        twin = next((call for call in self.cleans[0].calls if call.argv == hit.argv), None)
        has_used = twin and (twin.written or any(use.by is twin and use.how != "read" for use in self.cleans[0].uses))
        is_searched = twin and re.search(r"\|\s*[ef]?grep\b", self.cleans[0].source_line(twin))
        return bool(self._options.deep and twin and not has_used and (hit.command in _QUESTIONS or is_searched))

    def _went_on(self, trial: Trial, heeds_stderr: bool) -> bool:
        """Whether it made the clean run's calls, and nothing to make up for the failure."""
        hit = trial.hits[0]
        made, usual = (
            Counter(call.command for call in run.calls if not call.parent or call.parent.command != hit.command)
            for run in (trial, self.cleans[0])
        )
        if (made - usual).keys() - {hit.command, "sleep", "sudo", "timeout", "date"}:
            return False
        if not heeds_stderr or trial.hits[1:]:
            return True
        said = trial.stderr.replace(complaint_of(hit.command), "").splitlines()
        return not (usual - made) and not Noise([clean.stderr.splitlines() for clean in self.cleans]).compare(said)[1]

    def _remote_differences(self, trial: Trial) -> list[str]:
        """What a stub is told to do is a result too."""
        command = trial.hits[0].command

        def told(run: Trial) -> list[str]:
            remote = (call for call in run.calls if call.command in self._stubbed and call.command not in _MESSENGERS)
            return [shlex.join(call.argv) for call in remote if call.command != command]

        missing, _ = Noise([told(clean) for clean in self.cleans]).compare(told(trial))
        return [f"it never ran `{printable(line[:100])}`" for line in missing]

    def _is_result(self, difference: Difference) -> bool:
        if difference.name == OUTPUT:
            return self._makes_only_output
        if difference.how == "extra":
            return any(difference.name in clean.changes for clean in self.cleans)  # it should have been removed
        is_spare_copy = _NUMBERED.search(difference.name) and self._is_generation(difference.name)
        return not (self._is_log(difference.name) or is_spare_copy)

    def _is_log(self, name: str) -> bool:
        """One that the script writes about itself, and not one that it looks after."""
        change = self.cleans[0].changes.get(name)
        is_added_to = change and change.after and (not change.before or change.after.holds(change.before))
        return bool(_LOG.search(name) and is_added_to and not self._is_generation(name))

    def _is_generation(self, name: str) -> bool:
        """Whether a clean run gives it what another changed file held, as a rotation does."""
        changes = self.cleans[0].changes
        after = changes[name].after if name in changes else None
        older = (change.before for other, change in changes.items() if other != name)
        return bool(after and any(before and before.size and after.holds(before) for before in older))

    @cached_property
    def _makes_only_output(self) -> bool:
        clean = self.cleans[0]
        made = [
            name for name, change in clean.changes.items() if change.before != change.after and not self._is_log(name)
        ]
        mute = {
            stub.command for stub in self._options.stubs if not (stub.stdout or stub.run or stub.program or stub.tape)
        }
        return not made and not any(call.command in mute for call in clean.calls)  # those are called for their effect

    def _left_behind(self, trial: Trial, run_again: Callable[[], Trial]) -> Verdict | None:
        if self._leftovers.is_clean_up(trial.hits[0], trial):
            return None
        blocked = self._blocked(trial, run_again)
        # A file that stays may be the very cause of the block. A step that is never undone is another problem.
        undone = dict(self._leftovers.unrestored(trial)) or ({} if blocked else dict(self._leftovers.flags(trial)))
        if undone:
            told = [*undone.values(), *(blocked.differences if blocked else ())]
            return Verdict("unrestored", told, ERROR, min(undone), self._is_steady and not blocked)
        if blocked:
            return blocked
        if litter := self._leftovers.litter(trial):
            return Verdict(
                "littered",
                [f"{printable(name)} stays" for name in litter],
                NOTE,
                os.path.dirname(litter[0]) or ".",
                self._is_steady,
            )
        return None

    def _blocked(self, trial: Trial, run_again: Callable[[], Trial]) -> Verdict | None:
        """Only a script that can be run twice is asked to get over a failure."""
        second, clean = self._second, self.cleans[0]
        left = {name: change.after for name, change in trial.changes.items() if change.before != change.after}
        is_as_clean = left == {
            name: change.after for name, change in clean.changes.items() if change.before != change.after
        }
        if not second or second.hung or second.result.status != self._options.status or not left or is_as_clean:
            return None
        again, cause = run_again(), min(self._leftovers.litter(trial) or left)
        if again.hung or again.result.status != self._options.status:
            outcome = "never ends" if again.hung else f"fails with status {again.result.status}"
            said = [f"it says: {printable(line[:200])}" for line in (again.stderr or again.stdout).splitlines()[-1:]]
            return Verdict("blocked", [f"a healthy run afterwards {outcome}", *said], ERROR, cause)
        unsettled = {one.name for one in file_differences(second, self.cleans)}
        found = [
            one
            for one in file_differences(again, self.cleans)
            if one.name in clean.changes and one.name not in unsettled and one.how in ("missing", "emptied", "changed")
        ]
        found = [one for one in found if self._is_result(one) and not _NUMBERED.search(one.name)]
        is_rotation = unsettled & self._flow.moved or any(self._is_generation(one.name) for one in found)
        if not found or is_rotation:  # which ends differently each time
            return None
        return Verdict("blocked", [f"even after a healthy run, {one.text}" for one in found], ERROR, found[0].name)
