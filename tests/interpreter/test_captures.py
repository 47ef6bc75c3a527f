"""A capture behaves as a pipe does, except that nobody waits for a daemon that holds it."""

import os
import pickle
import sys

import pytest

import ftsh
from support import FTSH, command, kill_all_in, processes_in, until

REOPENING = "echo one; echo two >/dev/stdout; echo three >/proc/self/fd/1; echo four"
LINES = "one\ntwo\nthree\nfour\n"
# It writes more than a pipe holds, and only after the test has said that the shell is gone.
DAEMON = "(read go < gate; seq 100000 && seq 100000 >&2 && touch survived) & echo started"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (f"sh -c '{REOPENING}' -> v", LINES),
        (f"echo old -> v; sh -c '{REOPENING}' ->> v; echo new ->> v", f"old\n{LINES}new\n"),
        ("sh -c 'echo a; echo b >/dev/stderr; echo c >/dev/stdout' ->& v", "a\nb\nc\n"),
        (f"function f; echo in; sh -c '{REOPENING}'; echo out; end; f -> v", f"in\n{LINES}out\n"),
        (f"try; sh -c '{REOPENING}; exit 1' -> v; catch; end", LINES),
        ("sh -c 'test -p /dev/stdout && echo pipe' -> v", "pipe\n"),
        ("bash -c 'exec > >(cat); echo relayed' -> v", "relayed\n"),
    ],
)
def test_reopening_loses_nothing(run, script, expected):
    assert run(f"{script}; cat -< v").stdout == expected


def test_branches_share_a_capture_by_whole_lines(run):
    script = "function f; forall i in 1 .to. 8; sh -c 'for n in $(seq 300); do echo line $n; done'; end; end"
    lines = run(f"{script}; f -> v; cat -< v").stdout.splitlines()
    assert sorted(lines) == sorted([f"line {n}" for n in range(1, 301)] * 8)


@pytest.mark.parametrize("how", ["variable", "ftsh.run"])
def test_a_daemon_is_neither_awaited_nor_killed(here, how):
    os.mkfifo("gate")
    try:
        if how == "variable":
            assert command(FTSH, "-c", f"sh -c '{DAEMON}' ->& v; echo $v") == (0, "started\n", "")
        else:
            assert ftsh.run(f"sh -c '{DAEMON}'").stdout == "started\n"
        (here / "gate").write_text("go\n")
        until((here / "survived").exists)
        until(lambda: not processes_in(here))
    finally:
        kill_all_in(here)


def test_what_a_daemon_writes_later_reaches_the_variable(run, tmp_path):
    os.mkfifo(tmp_path / "gate")
    script = "sh -c '(read go < gate; echo late) &' -> v; echo go > gate"
    assert run(f"{script}; try 20 seconds every 0.01 seconds; grep late -< v; end").stdout == "late\n"


def test_the_results_of_run():
    result = ftsh.run(f"sh -c '{REOPENING}'; sh -c 'echo a >&2; echo b >/dev/stderr'")
    assert (result.stdout, result.stderr) == (LINES, "a\nb\n")


def test_a_large_result_is_read_only_when_wanted():
    code = "import ftsh; r = ftsh.run('head -c 200000000 /dev/zero'); repr(r); print(open('/proc/self/status').read())"
    assert int(command(sys.executable, "-c", code).stdout.partition("VmHWM:")[2].split()[0]) < 100_000
    result = ftsh.run("seq 1000000")
    assert result.stdout.splitlines() == [str(n) for n in range(1, 1000001)]
    assert pickle.loads(pickle.dumps(result)) == result


def test_endless_output_is_stopped():
    with pytest.raises(ftsh.ScriptTimeout, match="over 1 GiB to standard output") as caught:
        ftsh.run("yes")
    assert caught.value.result.stdout.startswith("y\ny\n")
    assert "bytes are left out" in caught.value.result.stdout
