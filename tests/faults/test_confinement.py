"""Landlock, where namespaces are refused. The guard is tried only on folders and listeners that each test makes."""

import socket
import subprocess
import sys

import pytest

from ftsh_faults._sandbox import landlock
from support import FTSH_FAULTS, command, needs_landlock, refusing, script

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
@pytest.mark.parametrize("layers", ["sandbox", "Landlock", "Landlock with no tracer"])
def test_an_error_path_destroys_nothing(here, victim, harm, layers):
    script(here / "work/s", f"#!/bin/bash\ncat up\ndir=$(mktemp -d) || {{ {harm.format(here)}; echo tried; }}\n")
    before = tree(here)
    prefix = {"sandbox": [], "Landlock": refusing("namespaces")}.get(layers, refusing("namespaces", "ptrace"))
    outcome = command(*prefix, FTSH_FAULTS, "sweep", "--dir=work", "--only=mktemp", "--", "./s")
    assert "tried" in outcome.stdout
    assert tree(here) == before


def test_modes_and_times_are_safe_where_mounts_can_be_private(faults, here, victim):
    if command("unshare", "-rm", "true").status:
        pytest.skip("this machine allows no mount namespace")
    before = tree(here)
    faults.sweep(["sh", "-c", "chmod -R 0 out/; touch -d @1 up; uname"], dir="work", only="uname")
    assert tree(here) == before


def confined_sweep(*arguments, also_refused=()):
    return command(*refusing("namespaces", *also_refused), FTSH_FAULTS, "sweep", *arguments)


def test_what_a_run_may_write(here, victim):
    line = f"mv $(mktemp) b; for f in new ~/a /dev/null /dev/stdout self {victim}/new; do echo > $f; done"
    assert confined_sweep("--dir=work", f"--allow-write={victim}", "--only=mv", "--", "sh", "-ec", line).status == 0
    assert (victim / "new").exists()
    assert (here / "work/precious").read_text() == "precious"


@pytest.mark.parametrize(("hiding", "also_refused"), [("2>/dev/null", ()), ("", ("ptrace",))])
def test_a_refused_write_never_becomes_the_baseline(victim, hiding, also_refused):
    line = f"touch {victim}/new {hiding}; uname"
    status, _, stderr = confined_sweep("--dir=work", "--", "sh", "-c", line, also_refused=also_refused)
    assert status == 2
    assert f"{victim}/new" in stderr
    assert "--allow-write" in stderr


def test_tcp_needs_permission(here):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        code = f"import os, socket; socket.create_connection({listener.getsockname()}); os.system('id')"
        assert "Permission denied" in confined_sweep("--", sys.executable, "-c", code).stderr
        with pytest.raises(BlockingIOError):
            listener.accept()
        confined_sweep("--allow-network", "--", sys.executable, "-c", code)
        listener.accept()[0].close()


@pytest.mark.skipif(landlock._abi() < landlock._ABI_FOR_SCOPES, reason="needs Linux 6.12")
def test_a_run_cannot_signal_outside_itself(here):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as bystander:
        assert "not permitted" in confined_sweep("--", "bash", "-c", f"kill {bystander.pid}").stderr
        assert bystander.poll() is None


def test_it_refuses_where_it_cannot_confine(here):
    status, _, stderr = confined_sweep("--", "sh", "-c", "uname", also_refused=["landlock"])
    assert (status, "--unconfined" in stderr) == (2, True)
    assert confined_sweep("--unconfined", "--", "sh", "-c", "uname", also_refused=["landlock"]).status == 0
    assert "--as-root needs a sandbox" in confined_sweep("--as-root", "--", "sh", "-c", "uname").stderr


def test_the_confine_directive(pytester, tmp_path):
    (tmp_path / "precious").touch()
    text = "#: confine\n#: fault ls fail\n#: expect failure\n#: expect file made\n"
    text += f"try; ls; catch; touch made; rm {tmp_path}/precious; end"
    pytester.makefile(".ftsh", test_a=text)
    pytester.runpytest().assert_outcomes(passed=1)
    assert (tmp_path / "precious").exists()
