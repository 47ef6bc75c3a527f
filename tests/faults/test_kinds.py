"""Each kind by its effect on a real process, called from bash and from ftsh."""

import os
import shutil
import signal
import subprocess
import sys

import psutil
import pytest

from ftsh_faults import FaultError, FaultNeverFired, Testbed
from support import FTSH, PATIENCE, command, state, until, usual_signals

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(params=["bash", "ftsh"])
def call(request, faults):
    """Runs one command line, and gives its status as sh would, with its output."""

    def from_bash(line):
        return command("bash", "-c", f"{line}; exit")

    def from_ftsh(line):
        result = request.getfixturevalue("ftsh").run(line)
        [*_, event] = [event for event in result.events if event.kind.startswith("command_")]
        if event.kind == "command_not_started":
            return {"No such file or directory": 127, "Permission denied": 126}[event.text], "", event.text
        return 128 + event.signal if event.signal else event.status, result.stdout, result.stderr

    return from_bash if request.param == "bash" else from_ftsh


@pytest.fixture(params=["bash", "ftsh"])
def waiting(request, faults):
    """Starts `job` under a caller, and gives its process once the fault has taken hold."""
    callers = []

    def start():
        faults._injector.use_virtual_clock(False)
        argv = ["bash", "-c", "job; exit"] if request.param == "bash" else [FTSH, "-t", "0", "-c", "job"]
        callers.append(subprocess.Popen(argv, preexec_fn=usual_signals, stderr=subprocess.DEVNULL))
        job = psutil.Process(until(lambda: [call.pid for call in faults.calls("job") if call.pid])[0])
        until(lambda: faults.calls("job") and state(job.pid) in ("S", "T"))
        return job, callers[0]

    yield start
    faults._close()
    callers[0].wait(PATIENCE)


@pytest.mark.parametrize(
    ("kind", "options", "status", "stdout"),
    [
        ("missing", {}, 127, ""),
        ("missing", {"times": 1}, 127, ""),
        ("denied", {}, 126, ""),
        ("denied", {"times": 1}, 126, ""),
        ("fail", {}, 1, ""),
        ("fail", {"status": 42}, 42, ""),
        ("crash", {}, 128 + signal.SIGSEGV, ""),
        ("crash", {"signal": "kill"}, 137, ""),
        ("crash", {"signal": signal.SIGQUIT}, 131, ""),
        ("slow", {"seconds": 0.01}, 0, "1\n2\n3\n"),
        ("partial", {"bytes": 3}, 1, "1\n2"),
        ("partial", {"bytes": 99, "status": 0}, 0, "1\n2\n3\n"),
    ],
)
def test_status_and_output(faults, call, kind, options, status, stdout):
    faults.inject("seq", kind, **options)
    assert tuple(call("seq 3"))[:2] == (status, stdout)


def test_a_users_text_stays_text(faults, call, here):
    text = "$(touch pwned) `touch pwned` ' \" \\n \\c %s \0 é \udcff\n" * 3000
    faults.stub("it's $(a) tool", stdout=text, stderr=text[:50], status=3)
    assert tuple(call('"it\'s \\$(a) tool"')) == (3, text, text[:50])
    assert not (here / "pwned").exists()


def test_a_stub_is_the_normal_work(faults, call):
    faults.stub("fetch", stdout="héllo")
    faults.fail("fetch", stderr="no route", times=1)
    faults.partial("fetch", bytes=3, on=2)
    assert [tuple(call("fetch")) for _ in range(3)] == [(1, "", "no route"), (1, "hé", ""), (0, "héllo", "")]


def test_garbage_is_seeded(call, faults):
    faults.garbage("seq")
    status, first, _ = call("seq 3")
    assert (status, len(first) > 10) == (0, True)
    assert call("seq 3")[1] != first
    with Testbed(seed=faults.seed) as again:
        again.garbage("seq")
        assert command("seq", "3").stdout == first


def test_slow_takes_its_time(faults, call):
    faults.slow("true", seconds=0.3)
    faults.spy("seq")
    call("env true; seq 1")
    assert faults.calls("seq")[0].time - faults.calls("true")[0].time >= 0.3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGQUIT, signal.SIGHUP])
def test_hang_ends_on_a_real_signal(faults, waiting, number):
    faults.hang("job")
    job, caller = waiting()
    assert (job.name(), caller.poll()) == ("job", None)
    job.send_signal(number)
    assert caller.wait(PATIENCE) in (1, 128 + number)


def test_ignore_term(faults, waiting):
    faults.ignore_term("job")
    job, caller = waiting()
    job.terminate()
    job.send_signal(signal.SIGUSR2)
    assert caller.wait(PATIENCE) in (1, 128 + signal.SIGUSR2)


def test_lose_signals(faults, waiting):
    faults.lose_signals("job", count=2)
    job, caller = waiting()
    for left in (1, 0):
        job.terminate()
        until(
            lambda left=left: (
                [actor.signals_to_lose for actor in faults._injector.dispatcher.shim_processes.values()] == [left]
            )
        )
        until(lambda: state(job.pid) == "S")
    job.terminate()
    assert caller.wait(PATIENCE) in (1, 143)


def test_stop_goes_on_when_continued(faults, waiting):
    faults.stub("job")
    faults.stop("job")
    job, caller = waiting()
    until(lambda: state(job.pid) == "T")
    job.resume()
    assert caller.wait(PATIENCE) == 0


@pytest.mark.parametrize("escape", [None, "group", "session"])
def test_orphan(faults, waiting, escape):
    faults.orphan("job", escape=escape)
    job, _ = waiting()
    [child] = until(lambda: len(faults._injector.dispatcher.shim_processes) == 2 and job.children())
    apart = os.getpgid(child.pid) != os.getpgid(job.pid), os.getsid(child.pid) != os.getsid(job.pid)
    assert apart == (escape is not None, escape == "session")
    with open(f"/proc/{child.pid}/status") as status:
        assert int(status.read().partition("SigIgn:")[2].split()[0], 16) >> signal.SIGTERM - 1 & 1
    faults._close()
    until(lambda: not state(child.pid))


@pytest.mark.parametrize(
    ("selectors", "hit"),
    [
        ({"times": 2}, [1, 2]),
        ({"on": "2,4"}, [2, 4]),
        ({"on": [5]}, [5]),
        ({"after": 4}, [5, 6]),
        ({"after": 1, "times": 2}, [2, 3]),
        ({"args": "[246] x"}, [2, 4, 6]),
        ({"args": "[246] *", "on": 2}, [4]),
        ({"chance": 1, "times": 1}, [1]),
        ({"chance": 0}, []),
        ({"during": 25}, [1, 2, 3]),
    ],
)
def test_selectors(faults, selectors, hit):
    faults.virtual_time()
    faults.stub("job")
    faults.fail("job", **selectors)
    output = command("bash", "-c", "for i in {1..6}; do job $i x || echo $i; sleep 10; done").stdout
    assert [int(number) for number in output.split()] == hit


def test_chance_follows_the_seed():
    def failures(seed):
        with Testbed(seed=seed) as faults:
            faults.stub("job")
            faults.fail("job", chance=0.3)
            return command("bash", "-c", "for i in {1..60}; do job || echo $i; done").stdout.split()

    assert failures(1) == failures(1) != failures(2)
    assert 5 < len(failures(1)) < 35


def test_counting_is_exact_in_parallel(faults):
    faults.stub("job")
    faults.fail("job", times=7)
    assert command("bash", "-c", "for i in {1..80}; do (job || echo x) & done; wait").stdout == "x\n" * 7
    assert len(faults.calls("job")) == 80


def test_missing_is_missing_for_every_lookup(faults):
    faults.missing("sort")
    faults.missing("ftsh-faults")
    assert shutil.which("sort") is shutil.which("ftsh-faults") is None
    assert command("sh", "-c", "command -v sort || seq 1").stdout == "1\n"
    assert command("python", "-c", "import sys, ftsh; print(sys.version)").stdout == sys.version + "\n"


def test_ftsh_matches_a_call_by_path_and_its_builtins(ftsh, faults):
    faults.fail("true")
    faults.fail("cd", stderr="no way")
    faults.hang("echo", times=1)
    result = ftsh.run(
        "".join(f"try 1 time or 1 day; {line}; catch; printf x; end;" for line in ("/bin/true", "cd /", "echo"))
    )
    assert result.stdout == "xxx"
    assert "cd '/': no way" in result.log


def test_a_fault_that_cannot_work_says_so():
    def run():
        with Testbed() as faults:
            faults.ignore_term("cd")
            command(FTSH, "-c", "cd /")

    with pytest.raises(FaultNeverFired, match="cannot work: cd is built into ftsh"):
        run()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda faults: faults.inject("a", "hnag"), "did you mean 'hang'"),
        (lambda faults: faults.fail("a", time=2), "did you mean 'times'"),
        (lambda faults: faults.fail("a", times=0), "times must be a whole number, 1 or more, not 0"),
        (lambda faults: faults.fail("a", status=256), "from 0 to 255"),
        (lambda faults: faults.fail("a", chance=2), "from 0 to 1"),
        (lambda faults: faults.fail("a", on=[]), "call numbers"),
        (lambda faults: faults.fail("/bin/a"), "without a folder"),
        (lambda faults: faults.crash("a", signal="CONT"), "a signal that ends a process"),
        (lambda faults: faults.inject("a", "slow"), "needs the option seconds="),
        (lambda faults: faults.slow("a", float("nan")), "number of seconds"),
        (lambda faults: faults.nfs(".", "stail"), "did you mean 'stale'"),
        (lambda faults: faults.nfs(".", "hang", backend="fuse", args="x"), "cannot work with backend=fuse"),
        (lambda faults: faults.stub("a", stdout=5), "stdout must be text"),
        (lambda faults: faults.calls("a"), "were not recorded"),
        (lambda faults: faults.run("ls -l"), "list of words"),
        (lambda faults: faults.fake("hostnam"), "did you mean 'hostname'"),
    ],
)
def test_a_wrong_declaration_is_refused_at_once(faults, declare, message):
    with pytest.raises(FaultError, match=message):
        declare(faults)


@pytest.mark.parametrize(
    "provider", ["hostname", "domain_name", "url", "uri", "email", "free_email", "company_email", "image_url"]
)
def test_fake_hosts_are_reserved(faults, provider):
    values = faults.fake(provider, 30)
    assert values == faults.fake(provider, 30)
    for value in values:
        host = value.removeprefix("https://").removeprefix("http://").split("/")[0].rpartition("@")[2]
        assert host.endswith((".example", "example.com", "example.org", "example.net"))


def test_fake_addresses_and_awkward_names(faults, here):
    assert all(address.startswith(("192.0.2.", "198.51.100.", "203.0.113.")) for address in faults.fake("ipv4", 20))
    names = faults.fake("awkward_filename", 150)
    for name in names:
        (here / name).touch()
    assert len(os.listdir(here)) == 150
    assert set(" \"'\né") <= set("".join(names))
    assert any(name.startswith("-") for name in names)
