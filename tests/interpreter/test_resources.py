"""Many branches, large captures, and running out of things."""

import os
import resource

import pytest

from support import AS_NOBODY, FTSH, command, needs_root

pytestmark = pytest.mark.usefixtures("here")


def limited(script, limit, soft, hard=None, prefix=()):
    hard = resource.getrlimit(limit)[1] if hard is None else hard
    return command(*prefix, FTSH, "-c", script, preexec_fn=lambda: resource.setrlimit(limit, (soft, hard)))


def test_branches_with_captures_outnumber_the_soft_limit():
    script = "forall i in 1 .to. 300; sh -c 'ulimit -n' -> v; cat -< v; end"
    assert limited(script, resource.RLIMIT_NOFILE, 64) == (0, "64\n" * 300, "")


def test_branches_need_no_descriptor_of_their_own():
    script = "forall i in 1 .to. 300; cd /; sleep 0.2 > /dev/null; end"
    assert limited(script, resource.RLIMIT_NOFILE, 48, 48) == (0, "", "")


def test_running_out_of_descriptors_can_be_caught():
    script = "try; forall i in 1 .to. 200; sleep 300 -> v; end; catch; /bin/echo caught; end"
    status, stdout, stderr = limited(script, resource.RLIMIT_NOFILE, 64, 64)
    assert (status, stdout) == (0, "caught\n")
    assert "Too many open files" in stderr


@needs_root
def test_running_out_of_processes_can_be_caught():
    script = "try; forall i in 1 .to. 200; sleep 300; end; catch; /bin/echo caught; end"
    unused_user = [word.replace("65534", str(40000 + os.getpid() % 10000)) for word in AS_NOBODY]
    status, stdout, stderr = limited(script, resource.RLIMIT_NPROC, 20, prefix=unused_user)
    assert (status, stdout) == (0, "caught\n")
    assert "Resource temporarily unavailable" in stderr


@pytest.mark.parametrize("write", ["seq 9999 -> v", "echo $big -> v", "echo $big > f", "cat -< big"])
def test_running_out_of_disk_can_be_caught(write):
    script = f"big=1 .to. 9999; try; {write}; catch; echo caught; end"
    assert limited(script, resource.RLIMIT_FSIZE, 4096)[:2] == (0, "caught\n")


def test_running_out_of_memory_can_be_caught():
    script = 'try; x=a; while true; x="$x$x"; end; catch; echo caught; end'
    assert limited(script, resource.RLIMIT_AS, 400 << 20)[:2] == (0, "caught\n")


def test_a_capture_stays_out_of_memory(run):
    script = "head -c 100000000 /dev/zero -> v; wc -c -< v; grep VmHWM /proc/$$/status"
    count, _, kilobytes, _ = run(script).stdout.split()
    assert int(count) == 100_000_000
    assert int(kilobytes) < 50_000


def test_a_long_loop_grows_nothing(run):
    loop = "for i in 1 .to. {}; try 1 hour; echo $i -> v; forall j in 1; success -< v; end; end; end"
    # The shell still opens and closes descriptors just after it starts a command, so the count waits until it sleeps.
    count = "until grep -q ^State:.S /proc/$PPID/status; do :; done; ls /proc/$PPID/fd | wc -l"
    probe = f"sh -c '{count}'; grep VmData /proc/$$/status"
    before, after = run(f"{loop.format(500)}; {probe}; {loop.format(10000)}; {probe}").stdout.split("kB")[:2]
    assert int(after.split()[0]) == int(before.split()[0])
    assert int(after.split()[2]) - int(before.split()[2]) < 1500


def test_waiting_does_not_poll(run):
    probe = "grep ^voluntary /proc/$$/status"
    words = run(f"{probe}; try 1 hour; sleep 0.5; end; {probe}").stdout.split()
    assert int(words[3]) - int(words[1]) < 12
