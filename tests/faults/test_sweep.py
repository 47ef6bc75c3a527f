import json
import os
import signal
import subprocess
import sys

import pytest

from ftsh_faults import SweepError
from support import FTSH_FAULTS, PATIENCE, command, needs_landlock, processes_in, script, until, usual_signals

pytestmark = needs_landlock


@pytest.fixture
def sweep(faults, here):
    (here / "data").write_text("pear\napple\n")

    def run(text, shell="bash", **options):
        script(here / "s", f"#!/usr/bin/env {shell}\n{text}\n")
        return faults.sweep(["./s"], **options)

    return run


def verdicts(report):
    return [f"{run.command} {run.verdict}" for run in report.runs]


def test_a_finding_says_what_where_and_how_to_replay(here):
    script(here / "s", "#!/bin/bash\n\nseq 2 | gzip > 'a b.gz'\ntest -s 'a b.gz' && echo done\nrm -f x; true\n")
    status, stdout, _ = command(FTSH_FAULTS, "sweep", "--json", "out.json", "--html", "out.html", "--", "./s")
    stored = json.loads((here / "out.json").read_text())
    _, first, _ = stored["runs"]
    assert (status, stored["format"]) == (1, 1)
    assert first.items() >= {"command": "seq", "call": 1, "argv": ["seq", "2"], "kind": "fail", "status": 0}.items()
    assert first["differences"] == ["a b.gz changed: it lacks '1', '2'"]
    assert "silent: seq 2  (s:3)" in stdout
    assert "also:   if gzip fails" in stdout
    assert "the output changed: it lacks 'done'" in stored["runs"][0]["differences"]
    assert "silent" in (here / "out.html").read_text()
    replayed = command("sh", "-c", first["replay"], cwd="/")
    assert replayed.status == 1
    assert "1 finding in 1 run" in replayed.stdout
    assert sorted(os.listdir(here)) == ["out.html", "out.json", "s"]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("set -eo pipefail; sort data | gzip > out", {}, ["gzip stopped", "sort stopped"]),
        ("cp data copy; true", {}, ["cp silent"]),
        ("bash -c ': > made'; true", {}, ["bash silent"]),
        ("chmod 600 data; true", {}, ["chmod silent"]),
        ("cp data ~/copy; true", {}, ["cp silent"]),
        ("sort data > new && cat new > data; rm new", {"only": "sort"}, ["sort silent"]),
        ("until cp data copy; do echo retrying; sleep 3600; done", {}, ["cp recovered"]),
        ("until echo attempt $((++n)); cp data copy; do :; done; echo $n tries", {}, ["cp recovered"]),
        ("until echo row; cp data copy; do :; done", {}, ["cp silent"]),
        ("until echo country; cp data copy; do :; done", {}, ["cp silent"]),
        ("until ((++n)); cp data copy; do :; done; echo entry $n", {}, ["cp silent"]),
        ("until echo retry $((++n)); cp data copy; do :; done", {}, ["cp recovered"]),
        ("until echo Retrying; cp data copy; do :; done", {}, ["cp recovered"]),
        ("cp data copy || install -m 644 data copy", {}, ["cp recovered"]),
        ("set -e; sort data > data.new; mv data.new data", {"check": "test -s data"}, ["mv stopped", "sort stopped"]),
        ("set -e; x=$(< data); sort <<< $x > data", {"check": "test -s data"}, ["sort damaged"]),
        ("cp data copy; true", {"check": "test -s data"}, ["cp recovered"]),
        ("cp data copy || while :; do :; done", {"timeout": 1}, ["cp hung"]),
        ("cp data copy", {"kinds": "hang"}, ["cp hung"]),
        ("timeout 0.2 cp data copy", {"kinds": "hang", "only": "cp", "timeout": 5}, ["cp stopped"]),
        ("set -e; /bin/sleep 300 & cp data copy; kill $!", {}, ["cp leaked"]),
        ("grep -q fig data; [ $? -lt 2 ]", {}, ["grep stopped"]),
        ("if ls none 2>&-; then exit 1; fi; uname", {}, ["uname stopped"]),
        ("set -e; yes | head -1", {}, ["head stopped"]),
    ],
)
def test_verdicts(sweep, text, options, expected):
    assert sorted(verdicts(sweep(text, **options))) == expected


@pytest.mark.parametrize(
    "noise",
    [
        't=$(mktemp -d); echo "in $t"; cp data $t/x; cp $t/x "$(mktemp out.XXXXXX)"',
        'echo "$$ at $PWD in $HOME, $RANDOM" | tee log; pwd > where',
        "date +%s.%N > stamp; date; cp data backup-$(date +%s%N)",
        "gzip -k data; cp data new; tar -czf t.tgz new; head -c 99 /dev/urandom > key",
        "for i in 1 2 3; do (cp data c$i && echo $i | tee -a log) & p+=($!); done; for j in ${p[@]}; do wait $j; done",
    ],
)
def test_what_varies_between_clean_runs_raises_no_alarm(sweep, noise):
    report = sweep(f"set -eo pipefail; sync data || true; {noise}", skip="date")
    assert not report.findings
    assert "sync recovered" in verdicts(report)
    assert not [note for note in report.left_out if "--skip" not in note]


@pytest.mark.parametrize(("job", "verdict"), [("", "silent"), ("uname > name & wait", "recovered")])
def test_order_counts_only_without_parallel_jobs(sweep, job, verdict):
    report = sweep(f"{job}\nif sync data; then echo a; echo b; else echo b; echo a; fi", only="sync")
    assert verdicts(report) == [f"sync {verdict}"]


def test_noise_hides_no_real_difference(sweep):
    [finding] = sweep('echo "$$ started" > log; wc -l < data >> log; echo "$$ ended" >> log').findings
    assert finding.differences == ["log changed: it lacks '2'"]


def test_it_looks_inside_archives(sweep):
    [finding] = sweep("mkdir d; seq 999 > d/a; cp data d; tar -czf all.tgz d; rm -r d", only="cp").findings
    assert finding.differences[0].startswith("all.tgz changed: it lacks 'd/data mode")


def test_parallel_calls_keep_their_identity(sweep):
    report = sweep("for n in a b c d; do (/bin/sleep 0.0$((RANDOM % 5)); cp data $n) & done; wait", jobs=2, only="cp")
    assert sorted((run.argv[2], run.differences) for run in report.runs) == [(n, [f"{n} is missing"]) for n in "abcd"]


def test_loops_are_sampled(sweep):
    text = 'set -e\nfor i in {1..21}; do touch f$i; done\nrun() { "$@"; }\n' + "run mkdir -p d\n" * 6
    report = sweep(text)
    assert [run.call for run in report.runs] == [1, 6, 11, 16, 21, 1, 2, 3, 4, 5, 6]
    assert "16 of 21 calls of touch in a loop at s:3" in str(report)


def test_any_kind_of_program(sweep, faults, here):
    (here / "Makefile").write_text("all:\n\t-cp data copy\n")
    (here / "p.py").write_text("import subprocess\n\nsubprocess.run(['cp', 'data', 'copy'])\n")
    reports = [
        sweep("cd .\ncp data copy\ntrue", shell="sh"),
        sweep("try\n/bin/cp data copy\ncatch\nend", shell="ftsh"),
        faults.sweep(["ftsh", here / "s"]),
        faults.sweep(["make", "-s"]),
        faults.sweep([sys.executable, "p.py"]),
    ]
    assert [[run.location for run in report.findings] for report in reports] == [
        ["s:3"], ["s:3"], ["s:3"], ["Makefile:2"], ["p.py:3"]
    ]  # fmt: skip


def test_stubs_apply(sweep, faults):
    faults.stub("upload", stdout="sent\n")
    assert verdicts(sweep("upload data; true")) == ["upload silent"]


def test_accepted_findings_pass_the_gate(here):
    script(here / "s", "#!/bin/bash\ntouch a; touch b; mkdir c; true")
    (here / "known").write_bytes("# harmless\r\ntouch args=b\r\nmkdir fail\r\n".encode("utf-16"))
    assert command(FTSH_FAULTS, "sweep", "--accept-file", "known", "--", "./s").status == 1
    status, stdout, _ = command(FTSH_FAULTS, "sweep", "--accept-file=known", "--accept=touch fail args=a", "--", "./s")
    assert (status, stdout.count("accepted: silent")) == (0, 3)


def test_caps(sweep, here):
    with pytest.raises(SweepError, match="needs 4 runs, and the cap is 3"):
        sweep("touch a; touch b", kinds="fail,crash", max_runs=3)
    with open(here / "big", "wb") as big:
        big.truncate(2 << 20)
    with pytest.raises(SweepError, match="more than 1 MB"):
        sweep("true", max_size=1, unconfined=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--", "sh", "-c", "echo why >&2; exit 3"], "failed with status 3\n  why"),
        (["--", "./none"], "cannot run ./none"),
        (["--check", "false", "--", "true"], "does not pass the check"),
        (["--kinds", "fial", "--", "true"], "did you mean 'fail'"),
        (["--dir", "none", "--", "true"], "none is not a folder"),
        (["--json", "none/x", "--", "true"], "cannot write none/x"),
        (["-j", "0", "--", "true"], "1 or more"),
        (["--replay", "ls fail", "--", "true"], "never fired"),
    ],
)
def test_status_2(here, arguments, message):
    status, _, stderr = command(FTSH_FAULTS, "sweep", *arguments)
    assert status == 2
    assert message in stderr


def test_progress_and_ctrl_c(here):
    for name in ("work", "tmp", "flag"):
        (here / name).mkdir()
    script(here / "work/s", f"#!/bin/bash\ntouch a\nmkdir b || {{ echo > {here}/flag/stuck; while :; do :; done; }}\n")
    screen, terminal = os.openpty()
    argv = [FTSH_FAULTS, "sweep", "--dir=work", "--allow-write=flag", "--timeout=300", "--", "./s"]
    env = os.environ | {"TMPDIR": str(here / "tmp")}
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=terminal, env=env, preexec_fn=usual_signals) as sweeper:
        until((here / "flag/stuck").exists)
        shown = b""
        while b"run 1 of 2" not in shown:
            shown += os.read(screen, 4096)
        sweeper.send_signal(signal.SIGINT)
        stdout = sweeper.communicate(timeout=PATIENCE)[0].decode()
    os.close(screen)
    os.close(terminal)
    assert sweeper.returncode == 130
    assert "silent: touch a" in stdout
    assert (os.listdir(here / "tmp"), processes_in(here / "tmp")) == ([], [])
