"""A run that reported success: whether its work is done, and whether that matters."""

import re
import shlex
from collections import Counter

import ftsh_faults._sweep.intent as intent
from ftsh._internal import printable
from ftsh_faults._model.call import CallRecord
from ftsh_faults._sweep.differences import differences, was_retried
from ftsh_faults._sweep.noise import Noise
from ftsh_faults._sweep.norm import Norm
from ftsh_faults._sweep.report import ERROR, NOTE
from ftsh_faults._sweep.trial import Trial, complaint_of
from ftsh_faults._sweep.verdict import Verdict

_MESSENGERS = ("logger", "mail", "mailx", "sendmail", "wall", "notify-send", "systemd-cat", "tput", "clear")
_QUESTIONS = ("grep", "egrep", "fgrep", "cmp", "diff", "ls", "stat", "getent", "pgrep", "pidof", "mountpoint", "dpkg")


def has_lost_work(norm: Norm, trial: Trial) -> bool:
    """Whether a remote call failed, and was not made good by another try."""
    hit = trial.hits[0]

    def successes(run: Trial) -> int:
        return sum(one.command == hit.command and not one.status for one in (*run.calls, *run.operations))

    later = [one for one in (*trial.calls, *trial.operations) if one.argv == hit.argv and one.time > hit.time]
    has_other_try = any(not one.status for one in later) or was_retried(trial, norm.cleans)
    is_made_good = has_other_try and successes(trial) >= successes(norm.cleans[0])
    return norm.is_remote(hit) and bool(hit.status) and not is_made_good


def silence(norm: Norm, trial: Trial, lost_work: bool) -> Verdict | None:
    hit, found = trial.hits[0], differences(trial, norm.cleans)
    is_waived, is_asked = intent.is_waived(trial, hit), intent.is_question(trial, hit) and len(trial.hits) == 1
    if is_waived:
        found = [one for one in found if one.how != "stale"]
    texts, is_ignored = [one.text for one in found], False
    if lost_work and not is_waived and (found or not is_asked) and _went_on(norm, trial, heeds_stderr=not found):
        tries = f" {len(trial.hits)} times" if trial.hits[1:] else ""
        texts.append(f"{printable(hit.command)} failed{tries}, and the script went on as if it had not")
        is_ignored = True
    skipped = [] if is_waived or is_asked or is_ignored else _remote_differences(norm, trial)
    if not (texts or skipped):
        return None
    is_foreseen = is_waived or (is_asked and hit.fault == "fail" and not hit.is_operation and _only_asks(norm, hit))
    is_foreseen = is_foreseen or (is_asked and bool(found) and all(one.how == "attributes" for one in found))
    is_foreseen = is_foreseen or (not found and not skipped and intent.is_substituted(trial, hit))
    is_minor = hit.command in _MESSENGERS or intent.is_in_trap(trial, hit) or is_foreseen
    is_minor = is_minor or (norm.options.deep and hit.command == "rm" and norm.leftovers.is_clean_up(hit, trial))
    matters = is_ignored or bool(skipped) or any(map(norm.is_result, found))
    is_certain = norm.is_steady and all(one.how != "changed" for one in found) and not skipped
    return Verdict("silent", [*texts, *skipped], ERROR if matters and not is_minor else NOTE, None, is_certain)


def _only_asks(norm: Norm, hit: CallRecord) -> bool:
    """A condition that changes nothing has only been given another answer."""
    twin = next((call for call in norm.cleans[0].calls if call.argv == hit.argv), None)
    has_used = twin and (twin.written or any(use.by is twin and use.how != "read" for use in norm.cleans[0].uses))
    is_searched = twin and re.search(r"\|\s*[ef]?grep\b", norm.cleans[0].source_line(twin))
    return bool(norm.options.deep and twin and not has_used and (hit.command in _QUESTIONS or is_searched))


def _went_on(norm: Norm, trial: Trial, heeds_stderr: bool) -> bool:
    """Whether it made the clean run's calls, and nothing to make up for the failure."""
    hit = trial.hits[0]
    made, usual = (
        Counter(call.command for call in run.calls if not call.parent or call.parent.command != hit.command)
        for run in (trial, norm.cleans[0])
    )
    if (made - usual).keys() - {hit.command, "sleep", "sudo", "timeout", "date"}:
        return False
    if not heeds_stderr or trial.hits[1:]:
        return True
    said = trial.stderr.replace(complaint_of(hit.command), "").splitlines()
    return not (usual - made) and not Noise([clean.stderr.splitlines() for clean in norm.cleans]).compare(said)[1]


def _remote_differences(norm: Norm, trial: Trial) -> list[str]:
    """What a stub is told to do is a result too."""
    command = trial.hits[0].command

    def told(run: Trial) -> list[str]:
        remote = (call for call in run.calls if call.command in norm.stubbed and call.command not in _MESSENGERS)
        return [shlex.join(call.argv) for call in remote if call.command != command]

    missing, _ = Noise([told(clean) for clean in norm.cleans]).compare(told(trial))
    return [f"it never ran `{printable(line[:100])}`" for line in missing]
