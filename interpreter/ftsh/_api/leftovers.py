"""Describing the processes that a job has left behind."""

from ftsh._api.wire import Leftover
from ftsh._process.host import Host, Process
from ftsh._process.spawn import is_helper


def list_leftovers(host: Host, processes: list[Process]) -> list[Leftover]:
    return [
        Leftover(p.pid, p.parent, p.state, p.name, [] if p.state == "D" else host.command_line(p.pid))
        for p in processes
        if not is_helper(host, p)
    ]
