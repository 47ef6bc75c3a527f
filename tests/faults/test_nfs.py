"""The same scenarios on both back ends, and what only a real mount can show."""

import errno
import os
import signal
import subprocess
import sys

import pytest

from ftsh_faults import Testbed
from support import FTSH_FAULTS, PATIENCE, command, is_mounted, needs_fuse, until, usual_signals

SCENARIOS = """
#: file mnt/input hello
#: file other/input fine
#:
#: scenario slow-command
#: nfs mnt slow seconds=100 backend={0}
#: args cat mnt/input
#: expect stdout is hello
#: expect elapsed 100..150
#:
#: scenario slow-on-the-real-clock
#: clock real
#: nfs mnt slow seconds=0.3 backend={0}
#: args cat mnt/input
#: expect elapsed 0.3..50
#:
#: scenario hung-command
#: nfs mnt hang backend={0}
#: args cat mnt/input
#: expect failure
#: expect signals cat TERM
#: expect elapsed 3600..3650
#:
#: scenario hung-cd
#: nfs mnt hang backend={0}
#: args cd mnt
#: expect failure
#: expect log "TRY time expired"
#:
#: scenario stale-cd
#: nfs mnt stale backend={0}
#: args cd mnt
#: expect failure
#: expect log "Stale file handle"
#:
#: scenario stale-twice
#: nfs mnt stale times=2 backend={0}
#: args cat mnt/input
#: expect waits 1 2
#: expect stderr "cat: mnt/input: Stale file handle"
#: expect stdout is hello
#:
#: scenario outage
#: nfs mnt eio during=100 backend={0}
#: args sh -c "dd if=mnt/input"
#: expect calls sh 8
#: expect stderr "Input/output error"
#:
#: scenario file-test
#: nfs mnt eio backend={0}
#: args examine
#: expect failure
#: expect log "Input/output error"
#:
#: scenario full
#: nfs mnt full backend={0}
#: args overwrite
#: expect failure
#: expect stdout hello
#: expect log "No space left on device"
#: expect file mnt/input is hello
#:
#: scenario elsewhere
#: nfs mnt eio optional=yes backend={0}
#: args cat other/input
#: expect stdout is fine

function examine
    x=.exists. mnt/input
end
function overwrite
    cat < mnt/input
    echo new > mnt/input
end
try for 1 hour or 9 times
    "$@"
end
"""


@pytest.mark.parametrize("backend", ["default", pytest.param("fuse", marks=needs_fuse)])
def test_scenarios(pytester, backend):
    pytester.makefile(".ftsh", test_nfs=SCENARIOS.format(backend))
    pytester.runpytest_subprocess().assert_outcomes(passed=10)


def test_the_default_back_end_hits_commands_of_any_caller(faults, here):
    (here / "mnt").mkdir()
    (here / "mnt2").mkdir()
    (here / "link").symlink_to("mnt")
    faults.nfs("mnt", "stale")
    statuses = [command("/bin/bash", "-c", line).status for line in ("ls link", "cd mnt; ls", "ls mnt2", "ls")]
    assert statuses == [1, 1, 0, 0]


def test_without_fuse_the_item_is_skipped_with_the_reason(pytester):
    pytester.makeconftest("import sys; sys.modules['mfusepy'] = None")
    pytester.makefile(".ftsh", test_a="#: nfs mnt hang backend=fuse\ntrue")
    pytester.makepyfile("def test_b(faults): faults.nfs('.', 'hang', backend='fuse')")
    result = pytester.runpytest_subprocess("-rs")
    result.assert_outcomes(skipped=2)
    result.stdout.fnmatch_lines(["*needs mfusepy*"])


@needs_fuse
def test_fuse_hits_any_system_call_and_keeps_the_data(tmp_path):
    (tmp_path / "data").write_text("intact")
    with Testbed() as faults:
        faults.nfs(tmp_path, "eio", times=2, backend="fuse")
        assert is_mounted(tmp_path)
        for _ in range(2):
            with pytest.raises(OSError, match=os.strerror(errno.EIO)):
                (tmp_path / "data").read_text()
        assert (tmp_path / "data").read_text() == "intact"
        line = "mkdir d; cp -p data d/a; ln -s a d/l; ln d/a d/h; mv d/h d/m; touch -md @5 d/a; echo ! >> d/l; ls d"
        assert command("sh", "-ec", line, cwd=tmp_path) == (0, "a\nl\nm\n", "")
    assert not is_mounted(tmp_path)
    assert [(tmp_path / name).read_text() for name in ("data", "d/m")] == ["intact", "intact!\n"]


@needs_fuse
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_mount_goes_however_the_test_ends(here, number):
    (mount := here / "mnt").mkdir()
    (here / "test_it.py").write_text(
        "def test_it(faults):\n    faults.nfs('mnt', 'hang', backend='fuse')\n"
        "    faults.run(['sh', '-c', 'touch started; cat mnt/x'])"
    )
    argv = [sys.executable, "-m", "pytest", "test_it.py"]
    env = os.environ | {"TMPDIR": str(here)}
    with subprocess.Popen(argv, stdout=subprocess.DEVNULL, env=env, preexec_fn=usual_signals) as test:
        until((here / "started").exists)
        assert is_mounted(mount)
        test.send_signal(number)
        test.wait(PATIENCE)
    until(lambda: not is_mounted(mount))


@needs_fuse
def test_fuse_from_the_command_line(here):
    (here / "mnt").mkdir()
    outcome = command(FTSH_FAULTS, "run", "--nfs", "mnt full backend=fuse", "--", "sh", "-c", "ls mnt && echo > mnt/x")
    assert "No space left" in outcome.stderr
    assert not is_mounted(here / "mnt")
