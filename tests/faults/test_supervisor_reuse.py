"""One supervisor serves run after run, and no run can tell."""

import os
import shutil
import signal

import pytest

from ftsh import ScriptTimeout
from support import needs_tracer, processes_in, until

pytestmark = [needs_tracer, pytest.mark.usefixtures("here")]

SURROUNDINGS = """
grep -E '^(Sig(Pnd|Blk|Ign)|ShdPnd|Umask|Seccomp_filters):' /proc/self/status
nproc; ls /proc/self/fd; pwd; cat; env | sort
[ "$(cut -d' ' -f6 /proc/$$/stat)" = $$ ] && echo leads its session
"""


@pytest.fixture
def traced(faults):
    faults.spy("uname")
    return faults


def supervisor(faults):
    return int(faults.run(["sh", "-c", "echo $PPID"]).stdout)


def test_it_is_used_again_and_does_not_grow(traced):
    def descriptors():
        return traced.run(["sh", "-c", "uname; ls /proc/$PPID/fd"]).stdout

    traced.virtual_time()
    first, before = supervisor(traced), descriptors()
    for _ in range(20):
        traced.run(["sh", "-c", "uname; sleep 1"])
    assert (supervisor(traced), descriptors()) == (first, before)


def test_a_run_finds_nothing_of_the_one_before(traced, here):
    first = traced.run(["sh", "-c", SURROUNDINGS]).stdout
    (here / "other").mkdir()
    usual = os.umask(0o077)
    try:
        meddling = "umask; for s in TERM ALRM INT USR1 CHLD; do kill -s $s $PPID; done"
        assert traced.run(["sh", "-c", meddling], cwd="other", stdin="unread").stdout == "0077\n"
    finally:
        os.umask(usual)
    assert traced.run(["sh", "-c", SURROUNDINGS]).stdout == first
    assert first.endswith("leads its session\n")


def test_it_does_not_keep_the_folder_busy(traced):
    assert os.readlink(f"/proc/{supervisor(traced)}/cwd") == "/"


def test_what_one_run_leaves_is_not_blamed_on_the_next(traced, here):
    (here / "w").mkdir()
    assert len(traced.run(["sh", "-c", "sleep 300 & exit"], cwd="w").leaks) == 1
    assert not processes_in(here / "w")
    assert traced.run(["uname"]).leaks == []


def test_after_a_timeout(traced):
    first = supervisor(traced)
    with pytest.raises(ScriptTimeout):
        traced.run(["sleep", "300"], timeout=0.05)
    assert not os.path.exists(f"/proc/{first}")
    assert traced.run(["uname"]).status == 0


def test_after_it_was_killed_between_runs(traced):
    os.kill(first := supervisor(traced), signal.SIGKILL)
    until(lambda: not os.path.exists(f"/proc/{first}"))
    assert supervisor(traced) != first


@pytest.mark.parametrize(
    ("name", "status", "stdout", "complaint"),
    [
        ("absent", 127, "", "No such file or directory"),
        ("./first/absent", 127, "", "No such file or directory"),
        ("forbidden", 126, "", "Permission denied"),
        ("junk", 126, "", "Exec format error"),
        ("shadowed", 0, "second a b\n", None),
        ("bare", 0, "bare a b\n", None),
    ],
)
@pytest.mark.parametrize("is_traced", [True, False])
def test_the_program_is_found_as_execvp_finds_it(faults, here, name, status, stdout, complaint, is_traced):
    for folder in ("first", "second"):
        (here / folder).mkdir()
    for unrunnable in ("forbidden", "shadowed"):
        (here / "first" / unrunnable).touch()
    for program, text in {"shadowed": '#!/bin/sh\necho second "$@"', "bare": 'echo bare "$@"', "junk": "\0"}.items():
        (here / "second" / program).write_text(text)
        (here / "second" / program).chmod(0o755)
    if is_traced:
        faults.spy("uname")
    result = faults.run([name, "a", "b"], env={"PATH": f"{here}/first:{here}/second"})
    assert (result.status, result.stdout) == (status, stdout)
    assert result.stderr == (f"ftsh: cannot run {name}: {complaint}\n" if complaint else "")


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_program_that_was_replaced_is_looked_at_anew(traced, here):
    shutil.copy("/bin/true", "tool")
    assert traced.run(["./tool"]).status == 0
    shutil.copy(shutil.which("strace"), "tool")
    assert "+++ exited with 0 +++" in traced.run(["./tool", "/bin/true"]).stderr
