"""Faults beneath the commands: sick folders, dead networks, and the script's own death."""

import http.server
import shutil
import signal
import sys
import threading
import time

import pytest

from ftsh_faults import FaultNeverFired, Testbed, TracingUnavailable
from support import FTSH_FAULTS, command, needs_tracer, refusing, script

pytestmark = needs_tracer

PYTHON = f"{sys.executable} -c"
CURL = ["curl", "-q", "-fs", "--noproxy", "*"]
needs_curl = pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")


@pytest.fixture(autouse=True)
def vault(here):
    (here / "vault").mkdir()
    (here / "vault/old").write_text("kept\n")
    (here / "link").symlink_to("vault")
    (here / "source").write_text("x" * 1000)
    return here / "vault"


@pytest.fixture
def url():
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://localhost:{server.server_port}/source"
        server.shutdown()


@pytest.mark.parametrize(
    "line",
    [
        "printf %01000d 0 > vault/f",
        "cp source link/f",
        "cat source > vault/f",
        "cd vault; dd if=../source of=f bs=30",
        "exec 3> vault/f; cd /; cat $OLDPWD/source >&3",
        "upload > vault/f",
        "ftsh -c 'cat source > vault/f'",
        f"{PYTHON} \"open('vault/f', 'w').write('x' * 100000)\"",
        f"{PYTHON} \"import os; f = os.open('vault/f', 65); [os.writev(f, [b'a' * 70, b'b' * 70]) for _ in 'abc']\"",
        f"{PYTHON} \"import shutil; shutil.copyfile('source', 'vault/f')\"",
    ],
)
def test_a_full_disk_leaves_half_a_file(faults, vault, line):
    faults.stub("upload", stdout="x" * 300)
    faults.disk("vault", "full", bytes=100)
    result = faults.run(["bash", "-c", f"echo elsewhere > other; cat vault/old; {line}"])
    assert (result.status > 0, result.stdout, "No space left" in result.stderr) == (True, "kept\n", True)
    assert (vault / "f").stat().st_size == 100


def test_a_descriptor_from_before_the_run(vault):
    line = f"{FTSH_FAULTS} run --disk 'vault full bytes=3' -- cat source > vault/f"
    assert command("sh", "-c", line).status == 1
    assert (vault / "f").read_text() == "xxx"


def test_a_disk_that_never_fills_up_proves_nothing():
    def run():
        with Testbed() as faults:
            faults.disk("vault", "full", bytes=1000)
            assert faults.run(["cp", "source", "vault/f"]).status == 0

    with pytest.raises(FaultNeverFired, match="Only 1000 bytes were written"):
        run()


@pytest.mark.parametrize(
    "change", ["rm vault/old", "mv vault/old .", "chmod 0 link/old", ": >> vault/old", "mkdir vault/d"]
)
def test_a_read_only_disk(faults, change):
    faults.disk("vault", "readonly")
    result = faults.run(["bash", "-c", f"mkdir -p vault; [ -w vault ] || cat vault/old; {change}"])
    assert (result.status, result.stdout, "Read-only file system" in result.stderr) == (1, "kept\n", True)


@pytest.mark.parametrize(
    ("declare", "step"),
    [
        (lambda faults: faults.nfs("vault", "stale", times=2), "cd vault"),
        (lambda faults: faults.nfs("vault", "eio", times=2), "read x < vault/old"),
        (lambda faults: faults.nfs("vault", "eio", times=2), "cat vault/old"),
        (lambda faults: faults.nfs("vault", "full", times=2), "echo x > vault/f"),
        (lambda faults: faults.disk("vault", "full", times=2), "cat source > vault/f"),
        (lambda faults: faults.disk("vault", "eio", times=2), "cp vault/old copy"),
        (lambda faults: faults.disk("vault", "readonly", times=2), "touch vault/f"),
    ],
)
def test_one_step_of_a_script_is_one_call(faults, declare, step):
    declare(faults)
    assert (
        faults.run(
            [
                "bash",
                "-c",
                f"for n in 1 2 3 4; do {step} >&2 && break; done; echo $n".replace("> vault/f >&2", "> vault/f"),
            ]
        ).stdout
        == "3\n"
    )


def test_ftsh_counts_a_redirection_and_its_command_as_before(ftsh, faults):
    faults.nfs("vault", "eio", on=3)
    result = ftsh.run("cat source > vault/f\ncat vault/old\necho passed\ncat vault/old")
    assert (result.status, result.stdout) == (1, "kept\npassed\n")


def test_a_slow_and_a_hung_mount(faults):
    faults.virtual_time()
    faults.nfs("vault", "slow", seconds=500, times=1)
    faults.nfs("vault", "hang", after=1)
    result = faults.run(["bash", "-c", "(cd vault && echo in); timeout 100 bash -c 'cd vault'; echo $?"])
    assert result.stdout == "in\n124\n"
    assert 600 <= result.elapsed < 630


@needs_curl
def test_curl_retries_a_refused_connection(faults, url):
    faults.virtual_time()
    faults.net("refused", times=2)
    result = faults.run([*CURL, "--retry", "3", "--retry-connrefused", "--retry-delay", "100", url])
    assert (result.status, len(result.stdout)) == (0, 1000)
    assert 200 <= result.elapsed < 230


@needs_curl
def test_curl_gives_up_on_a_silent_network(faults, url):
    faults.virtual_time()
    faults.net("hang")
    assert faults.run([*CURL, "--max-time", "120", url]).status == 28


@pytest.mark.parametrize(
    ("kind", "timeout", "said"),
    [("hang", 50, "timed out"), ("hang", None, ""), ("unreachable", None, "unreachable"), ("refused", 50, "refused")],
)
def test_a_python_client(faults, url, kind, timeout, said):
    port = int(url.split(":")[2].split("/")[0])
    faults.virtual_time()
    faults.net("refused", port=9, optional=True)
    faults.net(kind, port=port)
    code = f"import socket; socket.create_connection(('127.0.0.1', {port}), {timeout})"
    result = faults.run(["timeout", "999", sys.executable, "-c", code])
    assert (result.status, said in result.stderr) == (1 if said else 124, True)


@pytest.mark.parametrize(
    ("options", "status", "story"),
    [
        ({}, 9, "trapped\n"),
        ({"signal": "TERM", "to": "script"}, 9, "sent\ntrapped\n"),
        ({"signal": "KILL"}, -9, ""),
    ],
)
def test_an_interrupt(faults, options, status, story):
    faults.stub("upload", stdout="sent\n")
    faults.interrupt("upload", **options)
    result = faults.run(["bash", "-c", "trap 'echo trapped; exit 9' INT TERM; upload; echo after"])
    assert (result.status, result.stdout, result.leaks) == (status, story, [])


def test_an_interrupt_shows_a_job_that_is_left_running(faults):
    faults.stub("upload")
    faults.interrupt("upload")
    assert [leak.argv for leak in faults.run(["bash", "-c", "trap exit INT; upload & wait"]).leaks] == [["upload"]]


def test_an_interrupt_of_ftsh(ftsh, faults):
    faults.interrupt("upload", signal="TERM")
    result = ftsh.run("try 3 times\nupload\nend")
    assert (result.status, "received SIGTERM" in result.log) == (-15, True)


@pytest.mark.parametrize("directive", ["disk vault full", "net refused", "fault cat interrupt"])
def test_they_are_reported_and_need_the_tracer(pytester, directive):
    script(pytester.path / "s", "#!/bin/bash\nset -e\ncat /dev/null\necho > vault/f\n: < /dev/tcp/127.0.0.1/9\n")
    pytester.makefile(".ftsh", test_a=f"#: script s\n#: file vault/\n#: {directive}")
    result = pytester.runpytest("--ftsh-report=page.html")
    result.stdout.re_match_lines([rf".* s:\d  fault .*{directive.split()[-1]}"])
    assert directive.split()[-1] in (pytester.path / "page.html").read_text()
    refused = command(*refusing("ptrace"), sys.executable, "-m", "pytest", "-rs").stdout
    assert "needs the tracer, but this machine refuses it" in refused
    assert "1 skipped" in refused


def test_without_pytest_the_lack_of_a_tracer_is_an_error():
    with Testbed(trace=False) as faults, pytest.raises(TracingUnavailable):
        faults.net("hang")


def test_an_interrupted_call_is_held_while_the_script_waits_for_the_testbed(request, tmp_path, monkeypatch):
    def slowly(answer):
        return lambda *_, **__: time.sleep(0.3) or answer  # as on a busy machine

    monkeypatch.setattr("ftsh_faults._run.dispatcher.Dispatcher._on_any_loses", slowly(True))
    monkeypatch.setattr("ftsh_faults._run.dispatcher.Dispatcher._on_loses", slowly(False))
    request.getfixturevalue("faults").interrupt("mkdir")
    assert request.getfixturevalue("ftsh").run("mkdir lock").status == -signal.SIGINT
    assert not (tmp_path / "lock").exists()
