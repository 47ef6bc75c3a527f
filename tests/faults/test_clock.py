"""The virtual clock skips waiting, and nothing else."""

import sys

import pytest

from support import FTSH, command, script

BOTH_CLOCKS = {
    "retries": ("try 4 times\njob\nend", "fail", {"times": 2}),
    "a hang": ("try 2 times\ntry 1 time or 0.6 seconds\njob\nend\nend", "hang", {"times": 1}),
    "lost signals": ("try 1 time or 0.6 seconds\njob\nend", "lose-signals", {"count": 2}),
    "a stopped process": ("try 1 time or 0.6 seconds\njob\nend", "stop", {}),
    "beneath sh": ("try 1 time or 0.6 seconds\nsh -c 'job | cat'\nend", "ignore-term", {}),
    "branches": ("forall t in 1.2 0 0.6\nsleep $t\ntry 2 times\njob $t\nend\nend", "fail", {"on": 2}),
    "a nested shell": ("ftsh -t 0.3 -c 'try 1 time or 0.6 seconds; job; end'", "ignore-term", {}),
}


@pytest.mark.parametrize(("text", "kind", "options"), BOTH_CLOCKS.values(), ids=BOTH_CLOCKS)
def test_both_clocks_tell_the_same_story(ftsh, faults, text, kind, options):
    stories = []
    faults.stub("job")
    for clock in ("real", "virtual"):
        faults._injector.start_afresh()
        faults.inject("job", kind, **options)
        result = ftsh.run(text, clock=clock, options=["-t", "0.3"], env={"FTSH_EXPMIN": "0.1"})
        signals = sorted((event.name, event.signal) for event in result.events if event.kind == "signal_sent")
        stories.append((result.status, [call.argv for call in faults.calls("job")], result.waits, signals))
    assert stories[0] == stories[1]


@pytest.mark.parametrize(("portable", "hours"), [("", 72), ("1", 6)])
def test_a_long_time_limit(ftsh, faults, portable, hours):
    faults.ignore_term("job")
    result = ftsh.run(f"try {hours} hours\ntry 1 time or 1 minute\njob\nend\nend", env={"FTSH_PORTABLE": portable})
    assert hours * 3600 <= result.elapsed < hours * 3600 + 100
    assert result.events[-1].time - result.events[0].time >= hours * 3600
    assert result.waits[10:14] == [1024, 2048, 3600, 3600]
    assert not result.leaks


@pytest.mark.parametrize(
    "work",
    [
        f"{sys.executable} -c 'import time; time.sleep(0.3)'",
        "sh -c 'i=0; while [ $i -lt 100000 ]; do i=$((i+1)); done'",
        "n=0; while $n .lt. 5000; n=$n .add. 1; end",
        "try; timeout 0.3 job; catch; end",
    ],
    ids=["a shorter timer", "a busy command", "a busy shell", "another program's limit"],
)
def test_it_never_jumps_while_real_work_runs(ftsh, faults, work):
    faults.hang("job", optional=True)
    result = ftsh.run(f"forall i in 1 2\nif $i .eq. 1\nsleep 3600\necho slept\nelse\n{work}\necho worked\nend\nend")
    assert result.stdout == "worked\nslept\n"


def test_it_never_jumps_while_a_signalled_process_cleans_up(ftsh, tmp_path):
    script(tmp_path / "job", "#!/bin/bash\ntrap '/bin/sleep 0.3; echo clean; exit' TERM\nsleep 1d & wait\n")
    result = ftsh.run("try 1 time or 1 hour\n./job\nend", clock="virtual")
    assert result.stdout == "clean\n"
    assert "SIGKILL" not in result.log


def test_an_idle_daemon_does_not_hold_the_clock_and_is_still_a_leak(ftsh):
    result = ftsh.run("sh -c 'tail -f /dev/null --pid=1 -s 9999999 & sleep 2d &'\nsleep 1d", clock="virtual")
    assert result.elapsed >= 86400
    assert sorted(leak.argv[0] for leak in result.leaks) == ["sleep", "tail"]


def test_a_nested_shell_by_any_path_shares_the_clock(ftsh):
    result = ftsh.run(f"{FTSH} -c 'sleep 1d'\n{sys.executable} -m ftsh -c '/bin/sleep 1d'", clock="virtual")
    assert 2 * 86400 <= result.elapsed < 2 * 86400 + 100


def test_the_default_is_virtual_only_under_a_fault(ftsh, faults):
    ftsh.run("sleep 0.1")
    assert faults._injector.clock.skipped == 0
    faults.slow("true", seconds=9999)
    assert ftsh.run("true").elapsed >= 9999


def test_other_programs_keep_real_time_unless_asked(faults):
    faults.slow("env", seconds=0.2, times=1)
    command("bash", "-c", "env; sleep 0.1")
    assert faults._injector.clock.skipped == 0
    faults.virtual_time()
    result = faults.run(["bash", "-c", "(sleep 2h; echo b) & (sleep 1h 1m; echo a) & wait; sleep oops"])
    assert (result.status, result.stdout) == (1, "a\nb\n")
    assert 7200 <= result.elapsed < 7300
