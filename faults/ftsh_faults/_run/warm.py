"""Starting the testbed's warm process. This is quick to import, so that the rest can load while that one does."""

from ftsh._internal import WarmProcess
from ftsh_faults._shims.folders import no_forking
from ftsh_faults._trace.hints import flags_to_escape


def start_warm_process() -> WarmProcess:
    with no_forking:
        return WarmProcess(python_flags=flags_to_escape())
