"""What the guardian runs once its shell has been killed."""

import contextlib
import os
from functools import partial

from ftsh._process.family import Family
from ftsh._process.guardian import recorded_commands
from ftsh._process.system import System
from ftsh._settings import read_invocation


def main() -> None:
    system = System(read_invocation([], os.environb).settings, os.environb)
    system.host.adopt_orphans(False)  # the orphans have gone to another parent: look everywhere
    system.journal.script = "guardian"
    with contextlib.suppress(OSError):
        system.open_log()
    families = [_family(system, *record) for record in recorded_commands()]
    system.families.open.update(dict.fromkeys(families))
    scheduler = system.scheduler

    def cancel_all() -> None:
        main_task = scheduler.current

        def cancel(family: Family) -> None:
            system.cancel(family)
            scheduler.wake(main_task)

        for family in families:
            scheduler.start(partial(cancel, family), scheduler.root)
        scheduler.wait(lambda: not system.families.open, shielded=True)

    scheduler.run(cancel_all)


def _family(system: System, mark: int, pid: int, started_by: float) -> Family:
    family = Family(mark)
    family.pid, family.status = pid, 0
    if pid and (leader := system.host.describe(pid)) and leader.started <= started_by:
        family.known[pid] = leader.started
    return family
