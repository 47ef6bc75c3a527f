"""The FIFOs between the testbed and a run."""

import contextlib

from ftsh_faults._shims.channel import Channel
from ftsh_faults._shims.client import Client


def test_running_out_of_tickets_counts_as_work_to_do(tmp_path):
    """Or a process that waits for one would be taken for deadlocked."""
    with contextlib.closing(Channel(str(tmp_path), print, print)) as channel:
        assert not channel.has_unserved()
        with Client(str(tmp_path)), Client(str(tmp_path)):
            assert channel.has_unserved()
            channel.serve([])
            assert not channel.has_unserved()
