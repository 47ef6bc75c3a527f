"""What the clean runs show: the measure for every other run."""

import re
from collections.abc import Sequence
from functools import cached_property

from ftsh_faults._model.call import CallRecord
from ftsh_faults._sweep.differences import OUTPUT, Difference, file_differences
from ftsh_faults._sweep.flow import Flow
from ftsh_faults._sweep.leftovers import Leftovers
from ftsh_faults._sweep.options import SweepOptions
from ftsh_faults._sweep.trial import Trial

_LOG = re.compile(r"(?:^|[/._-])logs?(?:$|[/._-])|\.err$|^/var/cache/")
NUMBERED = re.compile(r"(?:\.\d+(?:\.\w+)?|[-~])$")  # as spare copies are named


class Norm:
    """`cleans` begins with the studied run. `second` is a healthy run on what a clean one left."""

    def __init__(self, options: SweepOptions, cleans: Sequence[Trial], second: Trial | None) -> None:
        self.options = options
        self.cleans = cleans
        self.second = second
        self.stubbed = {stub.command for stub in options.stubs}

    def is_remote(self, call: CallRecord) -> bool:
        """Whether its work lies where a sweep cannot look."""
        return call.command in self.stubbed or call.command in self._connecting

    @cached_property
    def _connecting(self) -> set[str]:
        return {"connect", *(call.command for call in self.cleans[0].calls if call.has_connected)}

    @cached_property
    def flow(self) -> Flow:
        return Flow(self.cleans[0], set(filter(self.is_remote, self.cleans[0].calls)))

    @cached_property
    def leftovers(self) -> Leftovers:
        return Leftovers(self.cleans[0], self.flow)

    @cached_property
    def is_steady(self) -> bool:
        """Whether every clean run leaves exactly the same files."""
        states = [{name: change.after for name, change in clean.changes.items()} for clean in self.cleans]
        return all(state == states[0] for state in states)

    @cached_property
    def unsettled(self) -> set[str]:
        """The files that a second healthy run leaves otherwise than the first."""
        return {one.name for one in file_differences(self.second, self.cleans)} if self.second else set()

    def is_result(self, difference: Difference) -> bool:
        if difference.name == OUTPUT:
            return self._makes_only_output
        if difference.how == "extra":
            return any(difference.name in clean.changes for clean in self.cleans)  # it should have been removed
        is_spare_copy = NUMBERED.search(difference.name) and self.is_generation(difference.name)
        return not (self._is_log(difference.name) or is_spare_copy)

    def _is_log(self, name: str) -> bool:
        """One that the script writes about itself, and not one that it looks after."""
        change = self.cleans[0].changes.get(name)
        is_added_to = change and change.after and (not change.before or change.after.holds(change.before))
        return bool(_LOG.search(name) and is_added_to and not self.is_generation(name))

    def is_generation(self, name: str) -> bool:
        """Whether a clean run gives it what another changed file held, as a rotation does."""
        changes = self.cleans[0].changes
        after = changes[name].after if name in changes else None
        older = (change.before for other, change in changes.items() if other != name)
        return bool(after and any(before and before.size and after.holds(before) for before in older))

    @cached_property
    def _makes_only_output(self) -> bool:
        clean = self.cleans[0]
        made = [name for name in clean.results if not self._is_log(name)]
        mute = {
            stub.command for stub in self.options.stubs if not (stub.stdout or stub.run or stub.program or stub.tape)
        }
        return not made and not any(call.command in mute for call in clean.calls)  # those are called for their effect
