"""Helpers for tests that start real processes."""

import contextlib
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest

from ftsh_faults._sandbox.landlock import why_impossible
from ftsh_faults._trace.support import why_no_tracing

SCRIPTS = sysconfig.get_path("scripts")
FTSH = f"{SCRIPTS}/ftsh"
FTSH_FAULTS = f"{SCRIPTS}/ftsh-faults"
ROOT = Path(__file__).parent.parent
PATIENCE = 30

# Reading any file is the one right that it keeps, since Python may be installed in root's home.
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
AS_NOBODY += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to take on another user")
needs_fuse = pytest.mark.skipif(
    not (shutil.which("fusermount3") and importlib.util.find_spec("mfusepy") and os.access("/dev/fuse", os.W_OK)),
    reason="needs fuse3 and mfusepy",
)
needs_landlock = pytest.mark.skipif(bool(why_impossible(network=False)), reason="needs Landlock")
needs_tracer = pytest.mark.skipif(bool(why_no_tracing()), reason="needs ptrace")
needs_sandbox = pytest.mark.skipif(
    subprocess.run(["unshare", "-Urmpf", "--mount-proc", "true"], capture_output=True).returncode != 0,
    reason="needs user namespaces",
)
linux_only = pytest.mark.parametrize("mode", ["linux"], indirect=True)

# Each writes its pid when it is ready, and would end by itself long after any test.
HELPERS = {
    "hang": "echo $$ >> pids; exec sleep 300",
    "deaf": "trap '' TERM HUP INT QUIT; echo $$ >> pids; exec sleep 300",
    "ready": 'until [ "$(wc -l < pids)" -ge "$1" ]; do sleep 0.01; done',
}


class Outcome(NamedTuple):
    status: int
    stdout: str
    stderr: str


def command(*argv, **options):
    options = {"stdin": None if "input" in options else subprocess.DEVNULL, "timeout": 120} | options
    done = subprocess.run(argv, capture_output=True, **options)
    return Outcome(done.returncode, os.fsdecode(done.stdout), os.fsdecode(done.stderr))


def refusing(*features):
    """The start of a command line for a child that is refused ptrace, namespaces or landlock."""
    return [sys.executable, str(ROOT / "tests/refuse.py"), ",".join(features)]


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.005)
    return result


def state(pid):
    """As in ps, or None for a process that has ended."""
    try:
        letter = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except (OSError, IndexError):
        return None
    return None if letter in "ZX" else letter


def processes_in(folder):
    """Those whose directory is in a folder that the test made, and which it therefore started."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.pid != os.getpid() and Path(os.readlink(f"/proc/{process.pid}/cwd")).is_relative_to(folder):
                found.append(process)
    return found


def kill_all_in(folder):
    for process in processes_in(folder):
        with contextlib.suppress(psutil.Error):
            process.kill()


def usual_signals():
    """For preexec_fn: a test run in the background inherits some as ignored."""
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU):
        signal.signal(number, signal.SIG_DFL)


def is_mounted(folder):
    return f" {folder} " in Path("/proc/self/mountinfo").read_text()


def script(path, text):
    path.write_text(text)
    path.chmod(0o755)
    return path


class Shells:
    def __init__(self, folder, mode):
        self.folder = folder
        self.mode = mode
        self.prefix = AS_NOBODY if mode == "unprivileged" else []
        self.environment = os.environ | ({"FTSH_PORTABLE": "1"} if mode == "portable" else {})
        self._started = []
        for name, text in {**HELPERS, "pids": "", "log": ""}.items():
            self.write(name, text)

    def write(self, name, text):
        (self.folder / name).write_text(text and text + "\n")
        (self.folder / name).chmod(0o777)

    def read(self, name):
        path = self.folder / name
        return path.read_text() if path.exists() else ""

    def start(self, text, *flags, job="", env=None, prefix=(), **options):
        self.write("t.ftsh", text)
        self.write("job", job)
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "process_group": 0} | options
        argv = [*self.prefix, *prefix, FTSH, "-f", "log", "-l", "40", *flags, "t.ftsh"]
        environment = self.environment | (env or {})
        shell = subprocess.Popen(argv, cwd=self.folder, env=environment, preexec_fn=usual_signals, **options)
        self._started.append(shell)
        return shell

    def finish(self, *args, **options):
        return self.start(*args, **options).wait(PATIENCE)

    def pids(self):
        return [int(pid) for pid in self.read("pids").split()]

    def await_pids(self, count):
        until(lambda: len(self.pids()) >= count, f"{count} helpers to start")
        return self.pids()

    def alive(self):
        return [pid for pid in self.pids() if state(pid)]

    def await_ends(self):
        for shell in self._started:
            shell.wait(PATIENCE)

    def close(self):
        for shell in self._started:
            shell.kill()
            shell.wait()
            if shell.stdout:
                shell.stdout.close()
        kill_all_in(self.folder)
