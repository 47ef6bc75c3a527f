"""Data from before a run that is nowhere after it."""

import re
from collections.abc import Iterator

from ftsh._internal import printable
from ftsh_faults._sweep.flow import Flow
from ftsh_faults._sweep.snapshot import Entry
from ftsh_faults._sweep.trial import Trial

_NOT_MEANT_TO_LAST = re.compile(r"^/(?:tmp|var/tmp|dev/shm|run|var/cache)/|\.(?:pid|lock)$")


def losses(trial: Trial, clean: Trial, flow: Flow, lost_work: bool) -> Iterator[tuple[str, str]]:
    """Each file's name, and what became of it. `lost_work`: the fault kept a call from delivering anything."""
    for name, (old, new, _) in trial.changes.items():
        if not (old and old.is_file and old.content.strip()) or _NOT_MEANT_TO_LAST.search(name):
            continue
        if new and new.is_file and new.content.strip() == old.content.strip():  # as when JSON is read and written back
            continue
        if not _is_anywhere(old, trial) and (harm := _harm(name, old, new, trial, clean, flow, lost_work)):
            yield name, f"{printable(name)} {harm}, and its {old.size} bytes are nowhere else"


def _is_anywhere(data: Entry, trial: Trial) -> bool:
    return any(change.after and change.after.holds(data) for change in trial.changes.values())


def _harm(
    name: str, old: Entry, new: Entry | None, trial: Trial, clean: Trial, flow: Flow, lost_work: bool
) -> str | None:
    wanted = clean.changes[name].after if name in clean.changes else old
    wholes = [whole for whole in (wanted, old) if whole and whole.is_file]
    if not (new and new.is_file):
        harm = "is lost"
    elif not new.content.strip():
        harm = "is emptied"
    elif any(map(new.is_start_of, wholes)) and not (wanted and new.content == wanted.content):
        harm = "is cut short"
    else:
        return "is overwritten" if _is_anywhere(old, clean) and not (wanted and wanted.holds(old)) else None
    if wanted is old or (_is_anywhere(old, clean) and not (wanted and wanted.holds(old))):
        return harm
    if wanted and wanted.content.strip():
        return None if _is_anywhere(wanted, trial) else harm
    return harm if _was_not_passed_on(name, trial, clean, flow, lost_work) else None


def _was_not_passed_on(name: str, trial: Trial, clean: Trial, flow: Flow, lost_work: bool) -> bool:
    """A clean run gets rid of it too, but perhaps only after making something of it."""
    if _hit_a_side_job(name, trial, clean):
        return False
    reached = flow.descendants(name) - flow.appended
    products = [after for other in reached if other in clean.changes and (after := clean.changes[other].after)]
    products = [product for product in products if product.is_file and product.content.strip()]
    if not products:
        return lost_work and flow.is_read_at(name, trial.location(trial.hits[0]))
    if any(_is_anywhere(product, trial) for product in products):
        return False
    halfway = [change.after for other in reached if (change := trial.changes.get(other)) and change.after]
    return not any(
        entry.content.strip() and not any(map(entry.is_start_of, products)) and entry.size * 2 > products[0].size
        for entry in halfway
    )


def _hit_a_side_job(name: str, trial: Trial, clean: Trial) -> bool:
    """A large program reads much, and starts helpers for other ends. Its own failure is tried in another run."""
    hit = trial.hits[0]
    is_helper = hit in trial.places and trial.places[hit].is_inherited
    return is_helper and not any(use.by.argv == hit.argv and name in use.paths for use in clean.uses)
