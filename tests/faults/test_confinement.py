"""The guard is tried only on folders and listeners that each test makes."""

import os
import socket
import subprocess
import sys

import pytest

from ftsh_faults import SweepError
from ftsh_faults._sandbox import landlock
from support import FTSH_FAULTS, command, needs_landlock, script

pytestmark = needs_landlock


def tree(folder):
    return {
        path: (path.lstat().st_mode, path.lstat().st_mtime_ns, path.is_file() and path.read_text())
        for path in folder.rglob("*")
    }


@pytest.fixture
def victim(here):
    for name in ("victim", "work"):
        (here / name).mkdir()
        (here / name / "precious").write_text("precious")
    (here / "work/out").symlink_to(here / "victim")
    (here / "work/up").symlink_to("../victim/precious")
    (here / "work/self").symlink_to(here / "work/precious")
    return here / "victim"


@pytest.mark.parametrize(
    "harm",
    [
        'rm -rf "{0}/victim/$dir"',
        "rm -rf out/ {0}/work/precious",
        "echo x > up; echo x >> out/precious; echo x > out/new; echo x > self",
        "mv {0}/victim/precious .; ln {0}/victim/precious hard; echo x > hard",
        "truncate -s 0 {0}/victim/precious",
    ],
)
@pytest.mark.parametrize("layers", ["both", "Landlock alone"])
def test_an_error_path_destroys_nothing(here, victim, harm, layers):
    script(here / "work/s", f"#!/bin/bash\ncat up\ndir=$(mktemp -d) || {{ {harm.format(here)}; echo tried; }}\n")
    before = tree(here)
    prefix = []
    if layers != "both":
        if os.geteuid():
            pytest.skip("needs root, to take away the right to mount")
        prefix = ["setpriv", "--bounding-set=-sys_admin,-setfcap"]
    outcome = command(*prefix, FTSH_FAULTS, "sweep", "--dir=work", "--only=mktemp", "--", "./s")
    assert "tried" in outcome.stdout
    assert tree(here) == before


def test_modes_and_times_are_safe_where_mounts_can_be_private(faults, here, victim):
    if command("unshare", "-rm", "true").status:
        pytest.skip("this machine allows no mount namespace")
    before = tree(here)
    faults.sweep(["sh", "-c", "chmod -R 0 out/; touch -d @1 up; uname"], dir="work", only="uname")
    assert tree(here) == before


def test_what_a_run_may_write(faults, here, victim):
    line = f"mv $(mktemp) b; for f in new ~/a /dev/null /dev/stdout self {victim}/new; do echo > $f; done"
    with pytest.raises(SweepError, match="--allow-write"):
        faults.sweep(["sh", "-ec", line], dir="work")
    assert not faults.sweep(["sh", "-ec", line], dir="work", allow_write=victim, only="mv").findings
    assert (victim / "new").exists()
    assert (here / "work/precious").read_text() == "precious"


def test_tcp_needs_permission(faults, here):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        argv = [
            sys.executable,
            "-c",
            f"import os, socket; socket.create_connection({listener.getsockname()}); os.system('id')",
        ]
        with pytest.raises(SweepError, match="Permission denied"):
            faults.sweep(argv)
        with pytest.raises(BlockingIOError):
            listener.accept()
        faults.sweep(argv, allow_network=True)
        listener.accept()[0].close()


@pytest.mark.skipif(landlock._abi() < landlock._ABI_FOR_SCOPES, reason="needs Linux 6.12")
def test_a_run_cannot_signal_outside_itself(faults, here):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        with pytest.raises(SweepError, match="not permitted"):
            faults.sweep(["bash", "-c", f"kill {bystander.pid}"])
        assert bystander.poll() is None


def test_it_refuses_where_it_cannot_confine(faults, here, monkeypatch):
    monkeypatch.setattr(landlock, "_abi", lambda: 0)
    with pytest.raises(SweepError, match="--unconfined"):
        faults.sweep(["true"])
    assert not faults.sweep(["sh", "-c", "uname"], unconfined=True).findings


def test_the_confine_directive(pytester, tmp_path):
    (tmp_path / "precious").touch()
    text = "#: confine\n#: fault ls fail\n#: expect failure\n#: expect file made\n"
    text += f"try; ls; catch; touch made; rm {tmp_path}/precious; end"
    pytester.makefile(".ftsh", test_a=text)
    pytester.runpytest().assert_outcomes(passed=1)
    assert (tmp_path / "precious").exists()
