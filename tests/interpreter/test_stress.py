"""Random nested scripts of badly behaved commands, under random signals. `make stress` runs 2,000 rounds."""

import random
import re
import signal
import subprocess

from support import PATIENCE, Shells, processes_in, state, until

# None leaves a process behind when it succeeds, since such a process is meant to stay.
COMMANDS = [
    "true",
    "false",
    "no-such-command",
    "sleep 0.02",
    "sleep 300",
    "bash deaf",
    "sh -c 'kill -STOP $$'",
    "sh -c 'kill -KILL $$'",
    "sh -c 'setsid bash deaf & exit 1'",
    "sh -c '(setsid bash hang &); sleep 300'",
    "bash -c 'set -m; bash deaf & wait'",
    "bash -c 'trap \"setsid bash deaf & exit 1\" TERM; sleep 300 & wait'",
    "bash -c 'trap \"\" TERM; for i in {1..50}; do setsid sleep 300 & sleep 0.002; done; wait'",
    "ftsh -c 'bash deaf'",
    "seq 1000 -> v",
    "cat -< v ->> w",
    "cat < fifo",
    "echo a > fifo",
    "while true; end",
    "failure",
    "yes | head -1",
    "bash deaf | false | cat",
    "seq 100000 | sleep 300 | cat -> v",
    "echo a | sh -c 'setsid bash deaf & exit 1'",
]
PROBE = "sh probe $$"
# While the shell answers SIGTSTP it has files in /proc open for a moment, and now and then a pidfd.
COUNT_DESCRIPTORS_AND_CHILDREN = """
count() { find /proc/$1/fd -type l -lname '?*' ! -lname '/proc*' 2>/dev/null | wc -l; }
descriptors=$(for i in 1 2 3; do count $1; done | sort -n | head -1)
echo $descriptors $(wc -w < /proc/$1/task/$1/children) >> probes"""


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("--stress-rounds", 24)))


def block(chance, depth):
    return "\n".join(statement(chance, depth) for _ in range(chance.randint(1, 2)))


def statement(chance, depth):
    if not depth or chance.random() < 0.2:
        return chance.choice(COMMANDS)
    forms = [
        "try for 0.08 seconds\n{}\nend",
        "try 2 times or 0.1 seconds every 0.01 seconds\n{}\ncatch\n{}\nend",
        "try for 0.05 seconds\n{}\ncatch\nend",
        "forall i in 1 2 3\nif $i .eq. 1\n{}\nelse\n{}\nend\nend",
        "forany i in 1 2\n{}\nend",
        "try\n{}\nfinally\n{}\nend",
        "try for 0.05 seconds\n{}\ncatch\nfinally\n{}\nend",
    ]
    return chance.choice(forms).format(block(chance, depth - 1), block(chance, depth - 1))


def marked(text):
    """Each `try` that has a `finally` gets an assignment before it and one in it. Nothing can cancel those."""
    lines, blocks = text.split("\n"), []
    for number, line in enumerate(lines):
        if line.split(" ")[0] in ("try", "forall", "forany", "if"):
            blocks.append(number)
        elif line == "end":
            blocks.pop()
        elif line == "finally":
            lines[blocks[-1]] = f"entered={number}; {lines[blocks[-1]]}"
            lines[number] += f"; cleaned={number}"
    return "\n".join(lines)


def test_nothing_leaks(tmp_path, seed):
    chance = random.Random(seed)
    shells = Shells(tmp_path, "portable" if seed % 4 == 3 else "linux")
    shells.write("probe", COUNT_DESCRIPTORS_AND_CHILDREN)
    text = f"mkfifo fifo\n{PROBE}\ntry 1 time or 0.4 seconds\n{block(chance, 3)}\ncatch\nend\nv=;w=\n{PROBE}"
    text = marked(text)
    number = chance.choice([None, None, None, signal.SIGTERM, signal.SIGINT, signal.SIGKILL, signal.SIGTSTP])
    try:
        shell = shells.start(text, "-t", "0.05", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        events = 8 + chance.randrange(30)
        until(lambda: shells.read("log").count("\n") >= events or shell.poll() is not None)
        if number:
            shell.send_signal(number)
        if number == signal.SIGTSTP:
            until(lambda: state(shell.pid) in ("T", None))
            shell.send_signal(signal.SIGCONT)
        stderr = shell.communicate(timeout=PATIENCE)[1]
        assert b"Traceback" not in stderr, text
        assert shell.returncode in (0, -(number or 0)), text
        if number == signal.SIGKILL:
            until(lambda: not processes_in(tmp_path), f"the guardian to clean up after\n{text}")
        assert not processes_in(tmp_path), text
        if number != signal.SIGKILL:
            entered, cleaned = (re.findall(rf" {mark}=(\d+)\n", shells.read("log")) for mark in ("entered", "cleaned"))
            assert sorted(entered) == sorted(cleaned), f"a finally did not run exactly once in\n{text}"
        if shell.returncode == 0:
            before, after = shells.read("probes").splitlines()
            assert after == before, f"descriptors or children were left by\n{text}"
    finally:
        shells.close()
