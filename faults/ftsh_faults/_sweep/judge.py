"""The verdict on a faulted run, and how much it matters."""

import os
import signal
from collections.abc import Callable

import ftsh_faults._sweep.intent as intent
from ftsh._internal import printable
from ftsh_faults._run.result import describe_process, draw_tree
from ftsh_faults._sweep.differences import differences, file_differences
from ftsh_faults._sweep.losses import losses
from ftsh_faults._sweep.norm import NUMBERED, Norm
from ftsh_faults._sweep.report import ERROR, NOTE
from ftsh_faults._sweep.silence import has_lost_work, silence
from ftsh_faults._sweep.trial import Trial
from ftsh_faults._sweep.verdict import Verdict

_MOST_DIFFERENCES = 20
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


def judge(norm: Norm, trial: Trial, run_again: Callable[[], Trial]) -> Verdict:
    found = _worst(norm, trial, run_again)
    hit, texts = trial.hits[0], list(found.differences)
    if len(texts) > _MOST_DIFFERENCES:
        texts[_MOST_DIFFERENCES:] = [f"and {len(texts) - _MOST_DIFFERENCES} more"]
    is_far_fetched = (
        hit.command.rpartition("-")[2] in _HARDLY_FAILING and hit.fault == "fail" and not norm.is_remote(hit)
    )
    is_far_fetched = is_far_fetched or (hit.fault == "fail" and intent.only_edits_text(trial, hit))
    return found._replace(differences=texts, severity=NOTE if found.severity and is_far_fetched else found.severity)


def _worst(norm: Norm, trial: Trial, run_again: Callable[[], Trial]) -> Verdict:
    is_deep, has_stopped = norm.options.deep, trial.result.status not in (0, norm.options.status)
    if trial.hung:
        return _hung(norm, trial)
    if trial.failed_check is not None:
        said = printable(trial.failed_check[-200:])
        changes = [one.text for one in differences(trial, norm.cleans)]
        return Verdict("damaged", [f"the check failed{': ' if said else ''}{said}", *changes], ERROR)
    lost_work = has_lost_work(norm, trial)
    if is_deep and (lost := dict(losses(trial, norm.cleans[0], norm.flow, lost_work))):
        return Verdict("destroyed", [*lost.values()], ERROR, min(lost) if has_stopped else None, norm.is_steady)
    if len(trial.leaks) > max(len(clean.leaks) for clean in norm.cleans):
        had_no_say = is_deep and trial.result.status == -signal.SIGINT  # as with any job of a script with no trap
        left = [f"it left process {describe_process(leak)}" for leak in trial.leaks]
        return Verdict("leaked", left, NOTE if had_no_say else ERROR, trial.leaks[0].name if is_deep else None)
    silent = None if has_stopped or norm.options.check else silence(norm, trial, lost_work)
    if is_deep and not (silent and silent.severity == ERROR) and (left_behind := _left_behind(norm, trial, run_again)):
        says_more = silent and len(silent.differences) > sum(
            one.how == "extra" for one in differences(trial, norm.cleans)
        )
        return silent if silent and says_more and left_behind.severity != ERROR else left_behind
    return silent or Verdict("stopped" if has_stopped else "recovered")


def _hung(norm: Norm, trial: Trial) -> Verdict:
    ending, hit = trial.ending, trial.hits[0]
    if norm.options.deep and hit.fault == "hang" and not ending.endless:
        return Verdict("hung", ["no time limit ends the wait"], NOTE, None, True)
    told = [ending.overflow or ending.endless or "it never ended:", *draw_tree(ending.stuck or [])]
    return Verdict("hung", told, ERROR, None, bool(ending.deadlocked))


def _left_behind(norm: Norm, trial: Trial, run_again: Callable[[], Trial]) -> Verdict | None:
    if norm.leftovers.is_clean_up(trial.hits[0], trial):
        return None
    blocked = _blocked(norm, trial, run_again)
    # A file that stays may be the very cause of the block. A step that is never undone is another problem.
    undone = dict(norm.leftovers.unrestored(trial)) or ({} if blocked else dict(norm.leftovers.flags(trial)))
    if undone:
        told = [*undone.values(), *(blocked.differences if blocked else ())]
        return Verdict("unrestored", told, ERROR, min(undone), norm.is_steady and not blocked)
    if blocked:
        return blocked
    if litter := norm.leftovers.litter(trial):
        return Verdict(
            "littered",
            [f"{printable(name)} stays" for name in litter],
            NOTE,
            os.path.dirname(litter[0]) or ".",
            norm.is_steady,
        )
    return None


def _blocked(norm: Norm, trial: Trial, run_again: Callable[[], Trial]) -> Verdict | None:
    """Only a script that can be run twice is asked to get over a failure."""
    second, clean, left = norm.second, norm.cleans[0], trial.results
    if not second or second.hung or second.result.status != norm.options.status or left in ({}, clean.results):
        return None
    again, cause = run_again(), min(norm.leftovers.litter(trial) or left)
    if again.hung or again.result.status != norm.options.status:
        outcome = "never ends" if again.hung else f"fails with status {again.result.status}"
        said = [f"it says: {printable(line[:200])}" for line in (again.stderr or again.stdout).splitlines()[-1:]]
        return Verdict("blocked", [f"a healthy run afterwards {outcome}", *said], ERROR, cause)
    unsettled = norm.unsettled
    found = [
        one
        for one in file_differences(again, norm.cleans)
        if one.name in clean.changes and one.name not in unsettled and one.how in ("missing", "emptied", "changed")
    ]
    found = [one for one in found if norm.is_result(one) and not NUMBERED.search(one.name)]
    is_rotation = unsettled & norm.flow.moved or any(norm.is_generation(one.name) for one in found)
    if not found or is_rotation:  # which ends differently each time
        return None
    return Verdict("blocked", [f"even after a healthy run, {one.text}" for one in found], ERROR, found[0].name)
