"""The throwaway machine. Outside its own folder, each script touches only canary files that nothing else uses."""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from support import FTSH_FAULTS, command, needs_sandbox, needs_tracer, refusing, script, state, until, usual_signals

pytestmark = [needs_sandbox, needs_tracer]

CANARY = "ftsh-test-canary"


@pytest.fixture
def sweep(open_folder, as_user):
    """The script's last line must make a call. Gives the outcome, and the differences by command."""

    def run(text, *flags, prefix=()):
        script(open_folder / "s", f"#!/bin/bash\n{text}\n")
        outcome = command(*as_user, *prefix, FTSH_FAULTS, "sweep", "--json=out.json", *flags, "--", "./s")
        assert outcome.status in (0, 1), outcome.stderr
        return {run["command"]: run["differences"] for run in json.loads(Path("out.json").read_text())["runs"]}

    return run


@pytest.mark.parametrize("prefix", [(), refusing("ptrace")], ids=["traced", "untraced"])
def test_changes_anywhere_are_compared_and_thrown_away(sweep, prefix):
    places = [f"/etc/{CANARY}", f"/var/lib/{CANARY}", f"/run/{CANARY}", "here"]
    found = sweep(f"set -e; : >> /etc/issue; tee {' '.join(places)} <<< x >/dev/null || :", "--as-root", prefix=prefix)
    assert sorted(found["tee"]) == sorted(f"{place} is missing" for place in places)
    assert not any(map(os.path.exists, places))


def test_removed_replaced_and_renamed_folders(sweep, open_folder):
    for name in ("a", "b", "c"):
        (open_folder / name / "deep").mkdir(parents=True)
        (open_folder / name / "deep/f").write_text("old\n")
    subprocess.run(["chmod", "-R", "a+rwX", open_folder], check=True)
    found = sweep("uname || { rm -r a b; mkdir -p b/deep; mv c d; }; :", "--only=uname", "--as-root")
    assert {"a/deep/f is missing", "b/deep/f is missing", "c/deep/f is missing", "d/deep/f is extra"} <= set(
        found["uname"]
    )
    assert (open_folder / "a/deep/f").exists()


def test_it_has_its_own_surroundings(sweep, open_folder, tmp_path):
    checks = [
        f'[ "$PWD" = {open_folder} ] && [ $$ -lt 9 ] && [ ! -e /proc/{os.getpid()} ]',
        '[ -z "$(ls -A ~)$(ls -A /dev/shm)" ] && [ "$(ls /run)" = lock ]',
        '[ "$(grep -c : /proc/net/dev)" = 1 ] && exec 3<>/dev/ptmx && [ -c /dev/pts/0 ]',
    ]
    assert "uname" in sweep("\n".join(f"{check} || exit 1" for check in checks) + "\nuname", "--only=uname")


def test_the_machines_tmp_is_hidden(sweep):
    with tempfile.NamedTemporaryFile(dir="/tmp") as outside:
        assert "uname" in sweep(f"[ ! -e {outside.name} ] && uname")


def test_keep_home(sweep):
    assert "uname" in sweep(f'[ "$HOME" = "{os.environ["HOME"]}" ] && uname', "--keep-home")


def test_root_inside_has_no_power_outside(sweep):
    """Read from capabilities and mount flags. Nothing is tried."""
    checks = [
        '[ "$(id -u)" = 0 ]',
        f'[ "$(readlink /proc/self/ns/user)" != "{os.readlink("/proc/self/ns/user")}" ]',
        f'[ "$(readlink /proc/self/ns/uts)" != "{os.readlink("/proc/self/ns/uts")}" ]',
        "[ ! -w /proc/sys/kernel/core_pattern ] && [ ! -w /proc/sysrq-trigger ] && [ ! -r /proc/1/root/ ]",
        '! awk \'$2 ~ "^/sys" && $4 !~ "^ro"\' /proc/mounts | grep -q .',
        '! awk \'$3 == "overlay" && $4 !~ "nodev"\' /proc/mounts | grep -q .',
        "[ -z \"$(find /dev -type b)\" ] && [ ! -e /dev/mem ] && grep -q ' /dev/null [a-z]* ro' /proc/mounts",
    ]
    assert "uname" in sweep(
        "\n".join(f"{check} || exit {n}" for n, check in enumerate(checks, 1)) + "\nuname", "--as-root", "--only=uname"
    )


def test_files_sudo_and_chown(sweep, open_folder):
    for name in (f"tree/etc/{CANARY}/app.conf", f"tree/var/run/{CANARY}/pid"):
        (open_folder / name).parent.mkdir(parents=True)
        (open_folder / name).write_text("laid\n")
    text = f"""set -e; cd /etc/{CANARY}; [ -s /run/{CANARY}/pid ]
        sudo -n -u root A=1 install -o daemon app.conf copy; [ "$(stat -c %U copy)" = daemon ]"""
    assert set(sweep(text, "--as-root", "--files=tree")) == {"install", "stat"}


def test_without_root_a_user_may_do_no_more_than_outside(sweep, as_user):
    if not (as_user or os.geteuid()):
        pytest.skip("root may do everything")
    assert "uname" in sweep(f"! touch /etc/{CANARY} && [ ! -w /etc/passwd ] && : > /var/tmp/{CANARY} && uname")
    assert not os.path.exists(f"/var/tmp/{CANARY}")


def test_a_large_folder_and_another_clean_status(sweep, open_folder):
    with open(open_folder / "large", "wb") as large:
        large.truncate(3 << 30)
    assert sweep("uname > name; exit 3", "--status=3") == {"uname": ["name changed: it is empty, not 6 bytes"]}


def test_servers_outside_are_out_of_reach(open_folder):
    unix, udp, tcp = socket.socket(socket.AF_UNIX), socket.socket(type=socket.SOCK_DGRAM), socket.socket()
    with unix, udp, tcp:
        for server, address in ((unix, "service"), (udp, ("127.0.0.1", 0)), (tcp, ("127.0.0.1", 0))):
            server.bind(address)
        unix.listen()
        tcp.listen()
        code = f"""import os, socket
socket.socket(socket.AF_UNIX).connect_ex("service")
socket.socket(type=socket.SOCK_DGRAM).sendto(b"x", {udp.getsockname()})
socket.socket().connect_ex({tcp.getsockname()})
os.execvp("uname", ["uname"])"""
        assert command(FTSH_FAULTS, "sweep", "--", sys.executable, "-c", code).status == 0
        assert select.select([unix, udp, tcp], [], [], 0)[0] == []
        command(FTSH_FAULTS, "sweep", "--allow-network", "--", sys.executable, "-c", code)
        assert select.select([unix, udp, tcp], [], [], 0)[0] == [udp, tcp]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("shop_dump", "add --stub shop_dump"),
        (": </dev/tcp/127.0.0.1/9", "or --allow-network"),
        ("PATH=/nowhere; sudo true", "add --as-root"),
        ("exit 1", "add --status 1"),
    ],
)
def test_a_failed_clean_run_names_the_flag(here, line, advice):
    assert advice in command(FTSH_FAULTS, "sweep", "--", "bash", "-c", line).stderr


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_nothing_is_left_when_the_testbed_dies(here, number):
    for name in ("work", "tmp", "flag"):
        (here / name).mkdir()
    line = f"setsid tail -f /dev/null & : > {here}/flag/up; while :; do :; done"
    argv = [FTSH_FAULTS, "sweep", "--dir=work", "--allow-write=flag", "--", "bash", "-c", line]
    with subprocess.Popen(argv, env=os.environ | {"TMPDIR": str(here / "tmp")}, preexec_fn=usual_signals) as sweeper:
        until((here / "flag/up").exists)
        started = psutil.Process(sweeper.pid).children(recursive=True)
        sweeper.send_signal(number)
    until(lambda: not any(state(process.pid) for process in started))
    assert os.listdir(here / "tmp") == []
    assert str(here) not in Path("/proc/self/mountinfo").read_text()


def test_the_fixture_keeps_one_sandbox_for_its_runs(faults, tmp_path):
    (tmp_path / f"tree/etc/{CANARY}").mkdir(parents=True)
    machine = faults.sandbox(root=True, files=tmp_path / "tree")
    (machine / f"/etc/{CANARY}/a").write_text("one\n")
    faults.slow("ln", seconds=0)
    faults.run(["ln", "-s", f"/etc/{CANARY}/a", f"/etc/{CANARY}/link"], cwd=tmp_path)
    assert faults.run(["sh", "-c", f"echo two >> /etc/{CANARY}/link; : > made"], cwd=tmp_path).status == 0
    assert (machine / f"/etc/{CANARY}/link").read_text() == "one\ntwo\n"
    assert machine.path(tmp_path / "made").exists()
    assert not (tmp_path / "made").exists()
    assert not os.path.exists(f"/etc/{CANARY}")


@pytest.mark.parametrize("trace", ["yes", "no"])
def test_the_directive(pytester, trace):
    text = f"""#: sandbox root=yes\n#: trace {trace}\n#: file /etc/{CANARY}/new port=80\n#: fault mv hang times=1
        #: expect file /etc/{CANARY}/app port=80\n#: expect no file /etc/{CANARY}/new\n#: expect elapsed 3600..3700
        try 2 times\n try 1 time or 1 hour\n mv /etc/{CANARY}/new /etc/{CANARY}/app\n end\n end"""
    pytester.makefile(".ftsh", test_a=text, test_b=f"#: file /etc/{CANARY} x\ntrue")
    result = pytester.runpytest("--continue-on-collection-errors")
    result.assert_outcomes(passed=1, errors=1)
    assert "an absolute one needs `#: sandbox`" in result.stdout.str()
    assert not os.path.exists(f"/etc/{CANARY}")
    assert "1 skipped" in command(*refusing("namespaces"), sys.executable, "-m", "pytest", "test_a.ftsh").stdout
