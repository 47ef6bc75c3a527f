"""The job that builds one sandbox after another."""

import os
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from ftsh_faults._errors import SandboxUnavailable
from ftsh_faults._run.warm import start_warm_process
from ftsh_faults._sandbox.build import Blueprint
from ftsh_faults._sandbox.sandbox import Sandbox, needed_paths
from ftsh_faults._sandbox.workshop import Workshop
from support import needs_sandbox, state, until

pytestmark = needs_sandbox


@pytest.fixture
def workshop(tmp_path):
    """Gives a function that orders a sandbox, and the process that builds them."""
    blueprint = Blueprint(str(tmp_path), needed=needed_paths("/", ()))
    with start_warm_process() as warm, closing(Workshop(warm, blueprint)) as workshop:
        (submission,) = warm.running.values()
        yield lambda: closing(Sandbox(warm, blueprint, workshop)), psutil.Process(submission.job.pid)


def test_each_sandbox_is_fresh_and_the_job_keeps_none(workshop):
    order, job = workshop
    with order():
        pass  # one that is dropped before it is ready
    for _ in range(20):
        with order() as sandbox:
            assert not sandbox.path("/tmp/ftsh-test-canary").exists()
            sandbox.path("/tmp/ftsh-test-canary").touch()
    until(lambda: job.num_fds() <= 4)
    until(lambda: "ftsh-sandbox" not in Path(f"/proc/{job.pid}/mountinfo").read_text())
    assert not os.path.exists("/tmp/ftsh-test-canary")


def test_a_job_that_has_died_is_reported(workshop):
    order, job = workshop
    job.kill()
    until(lambda: not state(job.pid))
    with order() as sandbox, pytest.raises(SandboxUnavailable, match="its builder crashed"):
        sandbox.entry()
