"""A call that no fault hits is the real call, and a testbed leaves nothing behind."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

import ftsh
from ftsh_faults import FaultNeverFired, Testbed
from support import FTSH, FTSH_FAULTS, PATIENCE, command, state, until

pytestmark = pytest.mark.usefixtures("here")

ODD = {"odd-name": "1", "BASH_FUNC_f%%": "() { echo f; }", "BASH_FUNC_read%%": "() { exit 9; }", "BYTES": "\udcff\n"}
TOUCHED_BY_BASH = dict.fromkeys(["PWD", "OLDPWD", "_", "PS1", "PS4", "IFS", "OPTIND", "RANDOM", "LINENO", "TMOUT"], "7")


@pytest.mark.parametrize("extra", [{}, ODD, TOUCHED_BY_BASH | {"SHLVL": "7"}, {"SHELLOPTS": "errexit:nounset"}])
def test_the_environment_passes_unchanged(faults, extra):
    faults.spy("env")
    given = {"PATH": os.environ["PATH"], **extra}
    seen = command("env", "-0", env=given).stdout.split("\0")[:-1]
    assert dict(entry.split("=", 1) for entry in seen) == given
    assert len(faults.calls("env")) == 1


@pytest.mark.parametrize(
    "line",
    [
        r"env printf '[%s]' '' ' ' $'a\nb' $'\xff\xc3' -n '*' '$(x)'",
        "printf 'a\\0b' | cat - nothing",
        "sh -c 'echo $0; exit 77'",
        "sh -c 'kill -USR1 $$'; echo $?",
        "trap '' HUP; grep -E '^Sig(Ign|Blk)' /proc/self/status",
        "ls /proc/self/fd 3</dev/null 7>&1 10>&1",
        "sh -c 'echo $$ > pid' & wait; [ $(cat pid) = $! ]",
        "yes | head -1; echo ${PIPESTATUS[*]}",
        "umask 027; sh -c umask",
        "cat <&-",
        "bash -c 'sleep 0; env cat /dev/null'",
        "python3 -c 'import sys; print(sys.prefix, sys.executable)'",
        "cat $(yes /dev/null | head -20000)",
    ],
)
def test_a_shimmed_call_is_transparent(line):
    plain = command("/bin/bash", "-c", line)
    with Testbed() as faults:
        for name in (names := ["env", "cat", "sh", "grep", "ls", "yes", "head", "bash", "sleep", "python3"]):
            faults.spy(name)
        shimmed = command("/bin/bash", "-c", line)
    assert (shimmed.status, shimmed.stdout) == plain[:2]
    assert shimmed.stderr.count("\n") == plain.stderr.count("\n")
    assert any(faults.calls(name) for name in names)


def test_a_call_is_recorded_as_it_was_made(faults, here):
    faults.spy("cat")
    assert command("cat", "no\nfile", "\udcff", "").stderr.startswith("cat: ")
    [call] = faults.calls("cat")
    assert (call.argv, call.cwd, call.fault) == (["cat", "no\nfile", "\udcff", ""], str(here), None)


def test_a_long_path_with_spaces(here, monkeypatch):
    (folder := here.joinpath(*["a long 'name' $x " * 5] * 5)).mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with Testbed() as faults:
        faults.orphan("job", escape="session")
        [private] = folder.iterdir()
        assert private.stat().st_mode & 0o077 == 0
        assert command(FTSH, "-c", "try 1 time or 1 day; sh -c job; catch; echo ok; end").stdout == "ok\n"
    assert not list(folder.iterdir())


def test_testbeds_nest(faults):
    faults.fail("seq", status=3, on=2)
    with Testbed() as inner:
        inner.fail("seq", status=4, on=1)
        assert [command("seq", "1").status for _ in range(4)] == [4, 0, 3, 0]


def test_all_is_restored():
    def snapshot():
        return dict(os.environ), psutil.Process().num_fds(), psutil.Process().num_threads(), psutil.Process().children()

    before = snapshot()
    with Testbed() as faults:
        faults.missing("sort")
        faults.stop("job")
        faults.run(["true"])
        subprocess.run("job > /dev/null 2>&1 &", shell=True)
        pid = until(lambda: faults.calls("job"))[0].pid
    assert snapshot() == before
    until(lambda: not state(pid))


@pytest.mark.parametrize("caller", [["job"], [FTSH, "-c", "try 9 times; job; catch; touch ran; end"]])
def test_a_shim_whose_test_has_died_exits(here, caller):
    code = (
        "import subprocess, sys, ftsh_faults\nfaults = ftsh_faults.Testbed().__enter__()\nfaults.hang('job')\n"
        f"child = subprocess.Popen({caller})\nwhile not any(call.pid for call in faults.calls('job')): pass\n"
        "print(child.pid, faults.calls('job')[0].pid, flush=True)\nsys.stdin.read()"
    )
    env = os.environ | {"TMPDIR": str(here)}
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=env) as test:
        pids = test.stdout.readline().split()
        test.kill()
    assert len(pids) == 2
    until(lambda: not any(state(int(pid)) for pid in pids))
    assert not (here / "ran").exists()


def test_run_kills_a_background_child_and_does_not_wait_for_it(faults):
    result = faults.run(["sh", "-c", "cat; setsid sleep 300 &"], stdin="in")
    assert (result.status, result.stdout, [leak.argv for leak in result.leaks]) == (0, "in", [["sleep", "300"]])
    assert not state(result.leaks[0].pid)


def test_run_shows_the_tree_at_a_timeout(faults):
    with pytest.raises(ftsh.ScriptTimeout, match=r"sh -c .*\n +\d+ sleep 300"):
        faults.run(["sh", "-c", "sleep 300; true"], timeout=1)


@pytest.mark.parametrize("line", ["/bin/echo a", "PATH=/bin env echo a", "echo a"])
def test_a_bypassed_shim_is_a_fault_that_never_fired(line):
    def run():
        with Testbed() as faults:
            faults.spy("seq")
            faults.fail("echo")
            command("bash", "-c", f"seq 1 2; {line}")

    with pytest.raises(FaultNeverFired, match=r"(?s)absolute path, a reset PATH or a shell builtin.*seq 1 2"):
        run()


def test_command_line_run(here):
    line = "until curl x; do sleep 3600; done; exit 7"
    flags = ["--stub", r'curl stdout="ok\n"', "--fault", "curl fail times=2", "--clock=virtual", "--calls=calls"]
    assert command(FTSH_FAULTS, "run", *flags, "--", "bash", "-c", line) == (7, "ok\n", "")
    assert Path("calls").read_text().count('"fault": "fail"') == 2


def test_command_line_run_puts_ftsh_on_the_virtual_clock():
    script = "try 1 time or 3 days; job; catch; echo gave up; end"
    assert command(FTSH_FAULTS, "run", "--fault", "job hang", "--", "ftsh", "-c", script)[:2] == (0, "gave up\n")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--fault", "curl fail", "--", "true"], 125, "never fired"),
        (
            ["--fault", "curl fial", "--", "true"],
            2,
            "--fault 'curl fial': unknown fault kind 'fial'; did you mean 'fail'?",
        ),
        (["--stub", "a 'b", "--", "true"], 2, "never closed"),
        (["--plugin", "none", "--", "true"], 2, "cannot load the plugin none"),
        (["--"], 2, "no program"),
        (["--", "./none"], 127, "cannot run ./none"),
    ],
)
def test_command_line_errors(arguments, status, message):
    outcome = command(FTSH_FAULTS, "run", *arguments)
    assert outcome.status == status
    assert message in outcome.stderr
    assert "Traceback" not in outcome.stderr


def test_command_line_run_passes_a_signal_on(here):
    argv = [FTSH_FAULTS, "run", "--", "sh", "-c", "echo up; exec sleep 300"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, env=os.environ | {"TMPDIR": str(here)}) as runner:
        runner.stdout.readline()
        runner.terminate()
        assert runner.wait(PATIENCE) == 128 + signal.SIGTERM
    assert not os.listdir(here)
