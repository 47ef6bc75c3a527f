"""Results that were lost or wrong, and harm that was done, outside pytest's own items."""

import io
import math
import os
import re
import shutil
import subprocess
import sys
from datetime import datetime

import pytest

import ftsh
from ftsh_faults import FaultError, FuseUnavailable, SweepError, Testbed
from ftsh_faults._fuse import mount
from ftsh_faults._sandbox import landlock
from ftsh_faults._shims import folders as shims
from support import FTSH, FTSH_FAULTS, ROOT, command, needs_fuse, needs_landlock, script

SIBLING_FINDER = r"""
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
int main(int count, char **words) {
    char path[4096];
    snprintf(path, sizeof path, "%s", words[0]);
    for (char *folder = strtok(getenv("PATH"), ":"); folder && !strchr(words[0], '/'); folder = strtok(0, ":")) {
        snprintf(path, sizeof path, "%s/%s", folder, words[0]);
        if (!access(path, X_OK)) break;
    }
    strcpy(strrchr(path, '/'), "/sibling");
    return access(path, F_OK) != 0;
}
"""


def test_run_keeps_what_came_before_a_write_to_dev_stderr(faults):
    assert faults.run(["bash", "-c", "echo a >&2; echo b >/dev/stderr; echo c >&2"]).stderr == "a\nb\nc\n"


def test_run_takes_a_stream_and_no_limit(faults):
    assert faults.run(["cat"], timeout=math.inf, stdin=io.StringIO("in")).stdout == "in"


def test_a_timeout_lets_traps_run(faults, here):
    faults.hang("rsync")
    with pytest.raises(ftsh.ScriptTimeout, match="rsync"):
        faults.run(["bash", "-c", "trap 'touch cleaned' EXIT; rsync; :"], timeout=1)
    assert (here / "cleaned").exists()


@pytest.mark.parametrize(
    "handing_on",
    ['exec "$found" "$@"', 'exec "$found" -s "$@"', '{ "$found" "$@"; exit; }'],
    ids=["exec", "flag", "child"],
)
def test_a_wrapper_that_looks_its_own_name_up(here, monkeypatch, handing_on):
    script(
        here / "uname",
        f'#!/bin/bash\necho in\nfor found in $(type -ap uname); do [ "$found" -ef "$0" ] || {handing_on}; done\n',
    )
    monkeypatch.setenv("PATH", str(here), prepend=os.pathsep)
    with Testbed() as faults:
        faults.spy("uname")
        assert [command("uname", timeout=20).stdout for _ in range(2)] == ["in\nLinux\n"] * 2
    assert len(faults.calls("uname")) == 2


def test_a_script_that_calls_itself_is_no_wrapper(faults, here, monkeypatch):
    script(here / "down", "#!/bin/sh\necho $1; [ $1 = 0 ] || down $(($1 - 1))\n")
    monkeypatch.setenv("PATH", str(here), prepend=os.pathsep)
    faults.spy("down")
    assert (command("down", "2").stdout, len(faults.calls("down"))) == ("2\n1\n0\n", 3)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_program_that_finds_its_siblings_through_argv0(faults, here, monkeypatch):
    subprocess.run(["cc", "-x", "c", "-o", "finder", "-"], input=SIBLING_FINDER, text=True, check=True)
    (here / "sibling").touch()
    monkeypatch.setenv("PATH", str(here), prepend=os.pathsep)
    faults.spy("finder")
    assert (command("finder").status, len(faults.calls("finder"))) == (0, 1)


def test_a_script_with_no_interpreter_line(faults, here, monkeypatch):
    script(here / "plain", 'echo "whole $1"\n')
    monkeypatch.setenv("PATH", str(here), prepend=os.pathsep)
    faults.partial("plain", bytes=3, on=2)
    assert [command("sh", "-c", "plain a").stdout for _ in range(2)] == ["whole a\n", "who"]
    assert faults.run(["./plain", "b"]).stdout == "whole b\n"
    assert command(FTSH_FAULTS, "run", "--", "./plain", "c").stdout == "whole c\n"


def test_seeded_dates_do_not_depend_on_the_present(faults):
    for provider in ("iso8601", "unix_time", "past_datetime", "date_time_this_year", "date_of_birth", "passport_dates"):
        assert faults.fake(provider, 3) == faults.fake(provider, 3)
    assert all(text < "2025" for text in faults.fake("past_datetime", 5) + faults.fake("past_date", 5))
    assert all(text > str(datetime.now()) for text in faults.fake("future_date", 5))


def test_a_bash_that_is_too_old_is_named(here, monkeypatch):
    old = script(here / "bash", "#!/bin/sh\necho '3.2.57(1)-release'\n")
    monkeypatch.setattr(shims, "programs_named", lambda *_: [str(old)])
    with pytest.raises(FaultError, match=f"needs bash 4.4 or newer, and {old} is version 3.2.57"):
        shims.bash.__wrapped__()


@pytest.mark.parametrize(("code", "message"), [(95, "disabled: add landlock"), (38, "Landlock is disabled")])
def test_a_disabled_landlock_is_not_blamed_on_the_version(monkeypatch, code, message):
    monkeypatch.setattr(landlock, "_abi", lambda: -code)
    monkeypatch.setattr(landlock, "_kernel_release", lambda: (6, 8))
    assert message in landlock.why_impossible(network=False)


@pytest.mark.parametrize("value", ["1", "yes", "On"])
def test_portable_reads_the_same_in_the_warm_process(monkeypatch, value):
    monkeypatch.setenv("FTSH_PORTABLE", value)
    assert len(ftsh.run("printenv FTSH_MARKS").stdout.split()) == 2


@needs_fuse
def test_fuse_under_an_older_libfuse(here, monkeypatch):
    """The stand-in says that it is 3.10, and refuses the option that 3.10 does not know."""
    older = (
        "import mfusepy; real = mfusepy.FUSE\n"
        "def older(*args, **options):\n assert 'max_threads' not in options; mfusepy.fuse_version_minor = minor\n"
        " real(*args, **options)\n"
        "minor, mfusepy.fuse_version_minor, mfusepy.FUSE = mfusepy.fuse_version_minor, 10, older\n"
        "from ftsh_faults._fuse.server import main; main()"
    )
    monkeypatch.setattr(mount, "python_command", lambda module, *words: [sys.executable, "-c", older, *words])
    (here / "sick").mkdir()
    with Testbed() as faults:
        faults.nfs("sick", "eio", backend="fuse")
        assert "Input/output error" in command("ls", "sick").stderr


@needs_fuse
@pytest.mark.parametrize(
    ("complaint", "error"), [("fuse: unknown option", FaultError), ("fuse: device not found", FuseUnavailable)]
)
def test_only_a_machine_without_fuse_is_excused(here, monkeypatch, complaint, error):
    monkeypatch.setattr(mount, "python_command", lambda *_: ["sh", "-c", f"echo {complaint} >&2"])
    with Testbed() as faults, pytest.raises(error, match=complaint):
        faults.nfs(here, "eio", backend="fuse")


@needs_landlock
class TestSweeps:
    def test_output_through_dev_stdout_is_compared(self, faults, here):
        script(here / "s", "#!/bin/bash\nuname\necho done >/dev/stdout\n")
        assert [run.verdict for run in faults.sweep(["./s"]).runs] == ["silent"]

    def test_large_output_is_compared(self, faults, here):
        script(here / "s", "#!/bin/bash\nuname\nseq 2000000\ntrue\n")
        assert [run.verdict for run in faults.sweep(["./s"], only="uname").runs] == ["silent"]

    def test_no_interpreter_line(self, faults, here):
        script(here / "s", "uname >name\nexit 0\n")
        assert [run.verdict for run in faults.sweep(["./s"]).runs] == ["silent"]

    @pytest.mark.parametrize(
        ("text", "options", "message"),
        [
            (":", {}, "made no call"),
            ("uname", {"only": "unmae"}, "did you mean uname"),
            ("uname", {"skip": "uname"}, "by --only or --skip"),
            ("ls none; true", {}, "fails in the clean run"),
            ("echo no settings; exit 1", {}, "standard output ended:\n  no settings"),
        ],
    )
    def test_no_run_is_no_all_clear(self, faults, here, text, options, message):
        script(here / "s", f"#!/bin/bash\n{text}\n")
        with pytest.raises(SweepError, match=message):
            faults.sweep(["./s"], **options)

    def test_a_read_only_mount_beneath_an_allowed_path(self, here):
        if command("unshare", "-Urm", "true").status:
            pytest.skip("this machine allows no mount namespace")
        for folder in ("data/archive", "work"):
            (here / folder).mkdir(parents=True)
        (here / "data/archive/f").write_text("precious")
        script(here / "work/s", f"#!/bin/bash\nrm -f {here}/data/archive/f; : > {here}/data/new; uname\n")
        mounting = "mount --bind data/archive data/archive; mount -o remount,ro,bind data/archive"
        command("unshare", "-Urm", "sh", "-c", f"{mounting}; {FTSH_FAULTS} sweep --dir work --allow-write data -- ./s")
        assert (here / "data/new").exists()
        assert (here / "data/archive/f").read_text() == "precious"


@pytest.mark.parametrize("flags", ["sweep --json s --", "sweep --html s --", "run --calls s --", "report -o s"])
def test_a_report_overwrites_no_script(here, flags):
    script(here / "s", "#!/bin/sh\nuname\n")
    status, _, stderr = command(FTSH_FAULTS, *flags.split(), ROOT / "tests/stored/log-format-1.jsonl")
    assert (status, (here / "s").read_text()) == (2, "#!/bin/sh\nuname\n")
    assert "would overwrite s" in stderr


@pytest.mark.parametrize(
    ("field", "wrong", "message"),
    [("time", "NaN", "'time' is nan"), ("time", "1e999", "'time' is inf"), ("line", '"1"', "wrong type")],
)
def test_a_log_with_an_impossible_value(here, field, wrong, message):
    command(FTSH, "-l", "40", "--log-format", "json", "-f", "log", "-c", "uname")
    (here / "log").write_text(re.sub(rf'"{field}": [\d.]+', f'"{field}": {wrong}', (here / "log").read_text()))
    status, _, stderr = command(FTSH_FAULTS, "report", "log", "-o", "page.html")
    assert status == 2
    assert re.search(f"log:1: .*{message}", stderr)


def test_a_sweep_report_that_was_cut_off(here):
    (here / "cut.json").write_bytes((ROOT / "tests/stored/sweep-format-1.json").read_bytes()[:300])
    assert "sweep report is cut off" in command(FTSH_FAULTS, "report", "cut.json", "-o", "page.html").stderr
