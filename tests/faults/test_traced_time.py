"""The virtual clock for any program."""

import fcntl
import itertools
import os
import shlex
import shutil
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

import ftsh
from ftsh_faults import Testbed
from support import FTSH_FAULTS, command, needs_tracer, refusing, script, state, until

pytestmark = [needs_tracer, pytest.mark.usefixtures("here")]

IMPORTS = "import asyncio, ctypes, os, select, signal, socket, struct, subprocess, threading, time"
TIMERFD = (
    "c = ctypes.CDLL(None); fd = c.timerfd_create(1, 0); "
    "c.timerfd_settime(fd, {}, struct.pack('4q', 0, 0, {}, 0), None); os.read(fd, 8)"
)
TICK = 1.0  # seconds, so that a busy machine cannot reorder what happens half a tick apart
OWN_SERVER = "server = socket.create_server(('127.0.0.1', 0)); client = socket.create_connection(server.getsockname())"


@pytest.fixture
def virtual(faults):
    faults.virtual_time()
    return faults


@pytest.mark.parametrize(
    "wait",
    [
        "time.sleep(3600)",
        "r = os.pipe()[0]; assert select.select([r], [], [], 3600) == ([], [], [])",
        "p = select.poll(); p.register(os.pipe()[0]); assert not p.poll(3600_000)",
        "assert not select.epoll().poll(3600)",
        "assert not threading.Event().wait(3600)",
        "assert not signal.sigtimedwait([signal.SIGUSR1], 3600)",
        "asyncio.run(asyncio.sleep(3600))",
        "signal.signal(14, lambda *_: None); signal.alarm(9); assert signal.alarm(3600) == 9; signal.pause()",
        "signal.signal(14, lambda *_: None); signal.setitimer(0, 900, 900); [signal.pause() for _ in range(4)]",
        "signal.signal(14, lambda *_: None); signal.setitimer(0, 700, 700); time.sleep(3600)",
        TIMERFD.format(0, 3600),
        TIMERFD.format(1, "int(time.monotonic()) + 3601"),
        f"{OWN_SERVER}; assert not select.select([client], [], [], 3600)[0]",
        "subprocess.run(['bash', '-c', '(sleep 100; sleep 100) & read -t 3600'], stdin=os.pipe()[0])",
        "subprocess.run(['perl', '-e', 'system(\"sleep 100 &\"); select(undef, undef, undef, 3600)'])",
        "subprocess.run('exec 9>lock; flock 9; flock -w 3600 lock true', shell=True)",
        "subprocess.run('mkfifo f; timeout 3600 cat f', shell=True)",
        "subprocess.run(['sh', '-c', 'sleep 3600 & sleep 100; kill -STOP $!; sleep 100; kill -CONT $!; wait'])",
        "exec(\"try: subprocess.run(['sleep', '9999'], timeout=3600)\\nexcept subprocess.TimeoutExpired: pass\")",
        pytest.param(
            "subprocess.run(['node', '-e', 'setTimeout(() => 0, 3600e3)'])",
            marks=pytest.mark.skipif(not shutil.which("node"), reason="needs node"),
        ),
    ],
)
def test_every_way_to_wait_is_skipped(virtual, wait):
    code = f"{IMPORTS}; t = time.monotonic(), time.time(); {wait}; print(time.monotonic() - t[0], time.time() - t[1])"
    result = virtual.run([sys.executable, "-c", code], timeout=30)
    assert [3600 <= float(word) < 3630 for word in result.stdout.split()] == [True, True], result


def test_asyncio_where_descriptors_cannot_be_copied():
    code = "import asyncio; asyncio.run(asyncio.sleep(3600)); print('done')"
    argv = [FTSH_FAULTS, "run", "--clock", "virtual", "--", sys.executable, "-c", code]
    assert command(*refusing("pidfd_getfd"), *argv, timeout=30).stdout == "done\n"


@pytest.mark.parametrize("now", ["$SECONDS", "$(date +%s)", "$EPOCHSECONDS"])
def test_a_deadline_comes(virtual, now):
    virtual.fail("probe")
    loop = f"end=$(({now} + 3500)); until probe; do (({now} < end)) || exit 3; sleep 600; done"
    assert (virtual.run(["bash", "-c", loop]).status, len(virtual.calls("probe"))) == (3, 7)


def test_timeout_and_its_kill(virtual):
    virtual.ignore_term("upload")
    result = virtual.run(["bash", "-c", "timeout 1 sleep 60; echo $?; timeout -k 30 300 upload; echo $?"])
    assert result.stdout == "124\n137\n"
    assert 331 <= result.elapsed < 360


def test_an_ftsh_beneath_bash_is_virtual_under_a_fault_and_bash_is_not(faults):
    faults.hang("job")
    result = faults.run(["bash", "-c", "ftsh -c 'try 1 time or 1 day; job; end'; echo $((SECONDS < 999))"])
    assert (result.stdout, result.elapsed > 86400) == ("1\n", True)


def test_it_never_jumps_past_real_work(virtual):
    assert virtual.run(["timeout", "600", sys.executable, "-c", "sum(range(10_000_000))"]).status == 0


def answer_once_it_waits(act):
    """The program writes its pid, and then waits. A wrong jump would come within milliseconds of that."""

    def later():
        pid = until(lambda: os.path.exists("pid") and open("pid").read())  # noqa: SIM115
        for _ in range(20):
            until(lambda: state(int(pid)) in ("S", None))
            time.sleep(0.005)
        act()

    threading.Thread(target=later, daemon=True).start()
    return "import os; print(os.getpid(), file=open('pid', 'w'), flush=True)"


def test_it_waits_for_a_server_outside(virtual):
    with socket.create_server(("127.0.0.1", 0)) as server:
        start = answer_once_it_waits(lambda: server.accept()[0].sendall(b"x"))
        code = f"import socket; s = socket.create_connection({server.getsockname()}, 600); {start}; print(s.recv(1))"
        assert virtual.run([sys.executable, "-c", code]).stdout == "b'x'\n"


def test_it_waits_for_a_client_outside(virtual):
    start = answer_once_it_waits(lambda: socket.socket(socket.AF_UNIX).connect("door"))
    code = f"import socket; s = socket.socket(socket.AF_UNIX); s.bind('door'); s.listen(); {start}; s.accept()"
    assert virtual.run(["timeout", "600", sys.executable, "-c", code]).status == 0


def test_it_waits_for_a_lock_that_is_held_outside(virtual):
    with open("lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        answer_once_it_waits(lambda: fcntl.flock(lock, fcntl.LOCK_UN))
        assert virtual.run(["sh", "-c", "echo $$ > pid; exec flock -w 600 lock true"]).status == 0


def test_without_the_tracer_it_passes_no_timer_that_it_cannot_see():
    with Testbed(trace=False) as faults:
        faults.virtual_time()
        assert faults.run(["timeout", "0.3", "sleep", "60"]).status == 124
        code = "import subprocess; subprocess.run(['sleep', '1d'], capture_output=True)"
        assert faults.run([sys.executable, "-c", code]).elapsed >= 86400


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("#!/bin/bash\necho start\nuntil probe; do\n sleep 5\ndone", 3),
        ("#!/bin/sh\npause() { sleep 1; }\nn=0\nwhile :; do\n n=$((n+1)); echo $n\n probe && break\n pause\ndone", 4),
        ("#!/bin/sh\nwhile [ ! -e flag ]; do sleep 1; probe; done", 2),
        (f"#!{sys.executable}\nimport subprocess, time\nwhile subprocess.call(['probe']):\n    time.sleep(5)", 3),
        ("#!/usr/bin/env ftsh\nwhile true\ntry\nprobe\ncatch\nsleep 1\nend\nend", 2),
    ],
    ids=["until", "a counter that decides nothing", "a file", "Python", "ftsh"],
)
def test_a_loop_that_waits_for_ever_is_reported_with_its_line(pytester, text, line):
    script(pytester.path / "s", text + "\n")
    pytester.makefile(".ftsh", test_a="#: script s\n#: clock virtual\n#: fault probe fail\n#: timeout 30")
    assert f"it waits for ever in the loop at s:{line}: " in pytester.runpytest().stdout.str()


def test_such_a_loop_ends_faults_run_too(virtual):
    virtual.fail("probe")
    with pytest.raises(ftsh.ScriptTimeout, match="for ever in the loop at -c:1: until probe"):
        virtual.run(["bash", "-c", "until probe; do sleep 5; done"], timeout=30)


@pytest.mark.parametrize(
    ("loop", "selectors"),
    [
        ("n=0; until probe; do n=$((n + 1)); [ $n -lt 150 ] || exit 0; sleep 1; done", {}),
        ("until probe; do ((++n > 150)) && exit 0; sleep 1; done", {}),
        ('until probe; do dots=$dots.; [ "${#dots}" -lt 150 ] || exit 0; sleep 1; done', {}),
        ("while :; do for i in {1..150}; do probe; sleep 1; done; exit 0; done", {}),
        ("until probe || [ $SECONDS -gt 150 ]; do sleep 1; done", {}),
        ('until probe; do echo >>log; [ "$(wc -l <log)" -lt 150 ] || exit 0; sleep 1; done', {}),
        ("(sleep 150; : >flag) & until [ -e flag ]; do probe; sleep 1; done", {}),
        ("until probe; do sleep 1; done", {"times": 150}),
        ("until probe; do sleep 1; done", {"during": 150}),
    ],
)
def test_a_long_loop_that_ends_is_left_to_end(pytester, loop, selectors):
    script(pytester.path / "s", f"#!/bin/bash\n{loop}\n")
    options = " ".join(f"{name}={value}" for name, value in selectors.items())
    pytester.makefile(".ftsh", test_a=f"#: script s\n#: clock virtual\n#: stub probe\n#: fault probe fail {options}")
    pytester.runpytest().assert_outcomes(passed=1)


@pytest.mark.parametrize(
    ("fault", "signals"),
    [("ignore-term", "TERM KILL"), ("lose-signals count=1", "TERM KILL"), ("hang", "TERM")],
)
def test_signals_and_waits_of_bash(pytester, fault, signals):
    script(pytester.path / "s", "#!/bin/bash\ntimeout -k 5 60 upload || sleep 30\nsleep 0.5\n")
    expectations = f"#: expect signals upload {signals}\n#: expect waits 30 0.5"
    pytester.makefile(".ftsh", test_a=f"#: script s\n#: clock virtual\n#: fault upload {fault}\n{expectations}")
    pytester.runpytest().assert_outcomes(passed=1)


def test_the_waits_of_python(virtual):
    assert virtual.run([sys.executable, "-c", "import time; time.sleep(1); time.sleep(2.5)"]).waits == [1, 2.5]


def test_any_sender_can_lose_a_sigkill(virtual):
    virtual.lose_signals("job", count=2)
    line = "job & sleep 1; for n in 1 2 3; do kill -9 $!; sleep 1; kill -0 $! && echo alive; done 2>/dev/null"
    assert virtual.run(["bash", "-c", line]).stdout == "alive\nalive\n"


def random_tree(random, depth, names):
    """Shell code, and the moments at which something happens in it. Those must lie apart for the real clock."""
    kind, ticks = random.choice(["sleep"] + ["then", "both", "limit", "limit"] * bool(depth)), random.randint(1, 5)
    if kind == "sleep":
        return f"sleep {ticks * TICK}", ticks, []
    first, took, moments = random_tree(random, depth - 1, names)
    if kind == "limit":
        end = min(ticks + 0.5, took)
        code = f"timeout {(ticks + 0.5) * TICK} sh -c {shlex.quote(first)}; echo {next(names)} $?"
        return (
            code,
            end,
            [moment for moment in moments if moment < end] + [end + 0.01, *[ticks + 0.5] * (ticks + 0.5 == took)],
        )
    second, also, later = random_tree(random, depth - 1, names)
    if kind == "then":
        return f"{first}; {second}", took + also, moments + [took + moment for moment in later]
    return f"({first}) & ({second}); wait", max(took, also), moments + later


@pytest.mark.parametrize("seed", range(2))
def test_both_clocks_agree_on_random_trees(seed):
    def told(code, clock):
        return command(FTSH_FAULTS, "run", "--clock", clock, "--", "sh", "-c", code).stdout

    random, trees = Random(seed), []
    while len(trees) < 5:
        code, took, moments = random_tree(random, 3, iter("abcdefghijklmnop"))
        gaps = [later - earlier for earlier, later in itertools.pairwise(sorted(moments))]
        if len(moments) > 1 and min(gaps) > 0.4 and took <= 6 and code.count("timeout") == len(moments):
            trees.append(code)
    with ThreadPoolExecutor() as pool:
        real = list(pool.map(told, trees, ["real"] * len(trees)))
    assert [told(code, "virtual") for code in trees] == real
    assert all(real)
