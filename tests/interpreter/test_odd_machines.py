"""Pythons that lack optional features, and a /proc that hides processes."""

import os
import sys

import pytest

from support import FTSH, command

pytestmark = pytest.mark.usefixtures("here")

NO_SETSID = """
import os
def refuse(*args, **options):
    raise NotImplementedError("posix_spawn: setsid unavailable on this platform")
os.posix_spawn = refuse
"""
OPTIONAL = [
    "os.posix_spawn",
    "os.pidfd_open, os.memfd_create, os.O_TMPFILE, os.sched_getaffinity, os.sched_setaffinity, os.waitid",
    "signal.pidfd_send_signal, resource.RLIMIT_RTTIME, resource.prlimit, time.CLOCK_BOOTTIME",
]


@pytest.mark.parametrize(
    "lack", [NO_SETSID, *(f"import os, resource, signal, time; del {names}" for names in OPTIONAL)]
)
def test_a_python_without_an_optional_feature(here, lack):
    (here / "sitecustomize.py").write_text(lack)
    script = (
        "sh -c 'setsid sleep 1 & echo hi' -> v; echo $v; try 1 time or 0.2 seconds; sleep 300; catch; echo cut; end"
    )
    outcome = command(FTSH, "-l", "0", "-c", script, env=os.environ | {"PYTHONPATH": str(here)})
    assert outcome == (0, "hi\ncut\n", "")


@pytest.mark.parametrize("start", ["", "sh -c '\"$@\"; true' sh", "setsid -w"])
def test_a_command_that_hidepid_hides_is_cancelled(here, start):
    if command("unshare", "-Urpfm", "--mount-proc", "mount", "-o", "remount,hidepid=2", "/proc").status:
        pytest.skip("this machine allows no private /proc")
    (here / "shy.py").write_text(
        "import ctypes, os, signal, time\nctypes.CDLL(None).prctl(4, 0, 0, 0, 0)\n"
        "signal.signal(signal.SIGTERM, lambda *_: print('asked', flush=True))\n"
        "print(os.getpid(), file=open('pid', 'w'), flush=True)\nopen('ready', 'w').close()\ntime.sleep(300)\n"
    )
    os.mkfifo("ready")
    (here / "t.ftsh").write_text(
        f"forall job in 1 2\nif $job .eq. 1\n{start} {sys.executable} shy.py\nelse\ncat ready\nfailure\nend\nend\n"
    )
    inside = f"mount -o remount,hidepid=2 /proc; setpriv --bounding-set=-all --inh-caps=-all {FTSH} -t 1 t.ftsh"
    outcome = command("unshare", "-Urpfm", "--mount-proc", "sh", "-c", f"{inside}; kill -0 $(cat pid) || echo gone")
    assert outcome.stdout.split()[0] == "asked"
    assert outcome.stdout.split()[-1] == "gone"
