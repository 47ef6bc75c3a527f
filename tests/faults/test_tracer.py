"""Every call is seen, and a call that nothing hits is the real thing."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest

from ftsh_faults import Testbed
from support import (
    AS_NOBODY,
    FTSH,
    FTSH_FAULTS,
    command,
    needs_root,
    needs_tracer,
    processes_in,
    refusing,
    script,
    state,
    until,
    usual_signals,
)

pytestmark = [needs_tracer, pytest.mark.usefixtures("here")]

PYTHON = f"{sys.executable} -c"
STATIC = r"""
#include <unistd.h>
int main(void) { char *words[] = {"rm", "keep", 0}; execve("/bin/rm", words, 0); return 99; }
"""


@pytest.mark.parametrize(
    "line",
    [
        "/bin/rm keep",
        "PATH=/usr/bin:/bin; rm keep",
        "env -i rm keep",
        "echo keep | xargs /bin/rm",
        "printf 'all:\\n\\t/bin/rm keep' | make -sf -",
        f"{PYTHON} \"import subprocess; subprocess.run(['rm', 'keep'], env={{}})\"",
        f"{PYTHON} \"import os; os.posix_spawn('/bin/rm', ['rm', 'keep'], {{}}); os.wait()\"",
        f"{PYTHON} \"import os; os.execve(os.open('/bin/rm', os.O_RDONLY), ['rm', 'keep'], {{}})\"",
        f"{PYTHON} \"import os, threading as t; t.Thread(target=os.execv, args=('/bin/rm', ['rm', 'keep'])).start()\"",
        f"{FTSH} -c \"sh -c '/bin/rm keep'\"",
    ],
)
@pytest.mark.parametrize("output", ["", "long " * 1000], ids=["by the tracer", "by a shim"])
def test_a_stub_is_reached_by_any_way(faults, here, line, output):
    (here / "keep").touch()
    faults.stub("rm", stdout=output)
    assert faults.run(["sh", "-c", line]).stdout == output
    assert (here / "keep").exists()
    assert [call.argv[1:] for call in faults.calls("rm")] == [["keep"]]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_static_program(faults, here):
    subprocess.run(["cc", "-static", "-x", "c", "-o", "static", "-"], input=STATIC, text=True, check=True)
    faults.fail("rm", status=7)
    assert faults.run(["./static"]).status == 7


@pytest.mark.parametrize("shell", ["sh", "bash"])
@pytest.mark.parametrize("path", ["/usr/bin:/bin", "/no/such/folder", "$PWD/tools:/nowhere"])
def test_a_stub_that_is_not_installed_is_on_any_path(faults, shell, path):
    faults.stub("shop_dump", stdout="rows\n")
    line = f"PATH={path}; command -v shop_dump >/dev/null && shop_dump; [ ! -e /etc/shop_dump ] && [ ! -e shop_dump ]"
    result = faults.run([shell, "-c", line])
    assert (result.status, result.stdout) == (0, "rows\n")


@pytest.mark.parametrize("shell", ["sh", "bash"])
@pytest.mark.parametrize(("kind", "status"), [("missing", 127), ("denied", 126)])
def test_a_hidden_program_is_on_no_path(faults, shell, kind, status):
    faults.inject("gzip", kind)
    line = "PATH=/usr/bin:/bin; [ -x /usr/bin/gzip ] || echo unusable; /usr/bin/gzip; echo $?"
    assert faults.run([shell, "-c", line]).stdout == f"unusable\n{status}\n"


@pytest.mark.parametrize(
    "line",
    [
        "(exec -a chosen /bin/cat /proc/self/cmdline)",
        "env -i A=1 /usr/bin/env; env | grep -c shims",
        "trap '' HUP; grep -E '^Sig(Ign|Blk)' /proc/self/status",
        "ls /proc/self/fd 3</dev/null",
        "sh -c 'kill -USR1 $$'; echo $?; yes | head -1; echo ${PIPESTATUS[*]}",
        "printf 'x=sourced' > lib.sh; chmod +x lib.sh; PATH=$PWD:$PATH; . lib.sh; echo $x",
        "printf 'echo no line' > plain; chmod +x plain; ./plain; env ./plain",
        f"{PYTHON} 'from concurrent.futures import *; import os\n"
        'print(sum(ThreadPoolExecutor(8).map(os.system, ["true"] * 40)))\'',
        "mkfifo f; cat f & kill -STOP $!; until grep -q '^State:.[Tt]' /proc/$!/status; do :; done; "
        "kill -CONT $!; echo on > f; wait $!; rm f",
    ],
)
def test_a_traced_run_is_transparent(line):
    plain = command("/bin/bash", "-c", line, preexec_fn=usual_signals)
    with Testbed() as faults:
        for name in ("cat", "env", "grep", "ls", "sh", "yes", "lib.sh", "plain"):
            faults.spy(name)
        traced = faults.run(["/bin/bash", "-c", line])
    assert (traced.status, traced.stdout) == plain[:2]


def test_status_and_parent(faults):
    for name in ("xargs", "false", "sh"):
        faults.spy(name)
    faults.run(["bash", "-c", "echo | xargs false; sh -c 'kill -9 $$'; :"])
    [xargs], [false], [killed] = (faults.calls(name) for name in ("xargs", "false", "sh"))
    assert (xargs.status, false.status, killed.status, false.parent, xargs.parent.command) == (
        123,
        1,
        -9,
        xargs,
        "bash",
    )


@pytest.mark.parametrize("handing_on", ["exec /bin/uname", "/bin/uname; exit"])
def test_one_start_is_one_call(faults, here, handing_on):
    script(here / "uname", f"#!/usr/bin/env sh\n{handing_on}\n")
    faults.slow("uname", seconds=0)
    result = faults.run(["env", "PATH=/nowhere:.:/bin", "uname"])
    assert (result.stdout, len(faults.calls("uname"))) == ("Linux\n", 1)


def test_testbeds_nest(faults):
    faults.fail("seq", status=3)
    inner = [FTSH_FAULTS, "run", "--stub", "uname stdout=inner", "--", "sh", "-c", "/bin/uname; seq 1; echo $?"]
    assert faults.run(inner).stdout == "inner3\n"
    code = (
        "import ftsh_faults\nwith ftsh_faults.Testbed() as inner:\n inner.stub('uname', stdout='inner')\n"
        " print(inner.run(['sh', '-c', '/bin/uname; seq 1; echo $?']).stdout)"
    )
    assert faults.run([sys.executable, "-c", code]).stdout == "inner3\n\n"


@pytest.mark.skipif(not shutil.which("gdb"), reason="needs gdb")
def test_a_debugger_works(faults):
    faults.spy("uname")
    result = faults.run(["sh", "-c", "gdb -nx -batch -ex run /bin/false; echo status $?"])
    assert "exited with code 01" in result.stdout
    assert result.stdout.endswith("status 0\n")


@needs_root
def test_a_setuid_program_gains_its_rights(open_folder):
    shutil.copy("/usr/bin/id", "id")
    os.chown("id", 12345, -1)
    os.chmod("id", 0o4755)
    if command(*AS_NOBODY, "./id", "-u").stdout != "12345\n":
        pytest.skip("setuid has no effect here")
    line = "./id -u | cat; ./id --wrong 2>/dev/null; echo $?"
    assert command(*AS_NOBODY, FTSH_FAULTS, "run", "--spy", "cat", "--", "sh", "-c", line).stdout == "12345\n1\n"


def test_a_daemon_outlives_the_command_and_still_works(here):
    os.mkfifo("gate")
    line = "(read go < gate; /bin/uname > out; mv out done) >/dev/null 2>&1 &"
    assert command(FTSH_FAULTS, "run", "--stub", "uname", "--calls", "calls", "--", "sh", "-c", line).status == 0
    (here / "gate").write_text("\n")
    until((here / "done").exists)
    assert (here / "done").read_text() == "Linux\n"


@pytest.mark.parametrize("victim", ["testbed", "supervisor"])
def test_nothing_runs_on_unwatched(here, victim):
    argv = [FTSH_FAULTS, "run", "--spy", "cat", "--", "sh", "-c", "setsid sleep 300 & echo $PPID $!; wait"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, env=os.environ | {"TMPDIR": str(here)}) as testbed:
        supervisor, sleeper = map(int, testbed.stdout.readline().split())
        os.kill(testbed.pid if victim == "testbed" else supervisor, signal.SIGKILL)
    until(lambda: not state(sleeper) and not processes_in(here))


@pytest.mark.parametrize(("prefix", "flags", "warnings"), [(refusing("ptrace"), [], 1), ([], ["--no-trace"], 0)])
def test_shims_serve_without_a_tracer(prefix, flags, warnings):
    arguments = [
        "run",
        *flags,
        "--stub",
        "uname stdout=stub",
        "--calls",
        "calls",
        "--",
        "sh",
        "-c",
        "uname; /bin/uname",
    ]
    status, stdout, stderr = command(*prefix, FTSH_FAULTS, *arguments)
    assert (status, stdout, stderr.count("by absolute path")) == (0, "stubLinux\n", warnings)
    with open("calls") as calls:
        assert json.load(calls)["argv"] == ["uname"]


def test_pytest_warns_once_where_tracing_is_refused(pytester):
    text = "#: stub uname stdout=stub\n#: expect stdout is stubLinux\n#: scenario a\n#: scenario b\n"
    pytester.makefile(
        ".ftsh", test_a=f"{text}sh -c 'uname; /bin/uname'", test_b=f"#: trace no\n{text}sh -c 'uname; /bin/uname'"
    )
    assert "4 passed, 1 warning" in command(*refusing("ptrace"), sys.executable, "-m", "pytest").stdout
    pytester.runpytest().assert_outcomes(passed=2, failed=2)


@pytest.mark.parametrize("feature", ["ptrace", "namespaces", "landlock"])
def test_doctor(feature):
    status, stdout, _ = command(*refusing(feature), FTSH_FAULTS, "doctor")
    refused = {"ptrace": "tracing", "namespaces": "sandbox", "landlock": "Landlock"}[feature]
    assert (status, f"{refused}: no" in stdout) == (0, True)
    assert ("tracing: yes" in stdout) == (feature != "ptrace")
