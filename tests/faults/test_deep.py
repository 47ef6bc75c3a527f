"""Deep sweeps: the faults that they add, and the verdicts on what a run leaves."""

import json
import sys

import pytest

from ftsh_faults import SweepError, SweepReport
from support import FTSH_FAULTS, command, needs_sandbox, needs_tracer, script

pytestmark = [needs_sandbox, needs_tracer]


@pytest.fixture
def sweep(faults, here):
    (here / "data").write_text("pear\napple\n")
    (here / "backup").write_text("yesterday's\n")
    for name in ("upload", "service"):
        faults.stub(name)

    def run(text, shell="bash", **options):
        script(here / "s", f"#!/usr/bin/env {shell}\n{text}\n")
        return faults.sweep(["./s"], **{"deep": True, **options})

    return run


def problems(report, severity="error"):
    return [f"{one.verdict} {one.location}" for one in report.problems if one.severity == severity]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("set -e\nsort data > backup", ["destroyed s:3"]),
        ("sort < data > sorted\nrm data || exit", ["destroyed s:2"]),
        ("upload data\nrm data", ["destroyed s:2"]),
        ("set -e; rm backup\nupload x\ncp data backup", ["destroyed s:3"]),
        ("mkdir -p sub || exit\ncd sub\nrm -f data", ["destroyed s:3"]),
        ("echo text > new\ntrue", ["silent s:2"]),
        ("set -e; mkdir lock\nupload a\nupload b\nrmdir lock", ["blocked s:3"]),
        ("set -e; service stop db\nupload a\nservice start db", ["unrestored s:3"]),
        (
            "set -e; mkdir lock\nservice stop db\nupload a\nservice start db; rmdir lock",
            ["blocked s:3", "unrestored s:4"],
        ),
        ("set -e; mv data away\nupload a\nmv away data", ["unrestored s:3"]),
        ("set -e; touch closed\nupload a\nrm closed", ["unrestored s:3"]),
        ("for n in 1 2 3; do upload a && break; sleep 9; done", ["silent s:2"]),
        ("until upload a; do sleep 9; done", ["hung s:2"]),
        ("trap 'exit 1' INT; upload a & wait $!", ["leaked s:2"]),
        ("sort data | head -1", ["silent s:2"]),
    ],
)
def test_errors(sweep, text, expected):
    assert problems(sweep(text)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "set -e; sort data > backup.new; mv backup.new backup",
        "set -e; rm backup; upload a",
        "set -e; sort data > sorted; rm data; upload a",
        "set -e; gzip data; upload a",
        "set -e; trap 'service start db' EXIT; service stop db; upload a",
        "set -e; trap 'rm -f lock' EXIT; set -C; : > lock; upload a",
        "tidy() { service prune; }; trap tidy EXIT; upload a || exit",
        "upload a || true",
        "if upload a; then :; else echo 'it will be sent tomorrow' >&2; fi",
        'set -e; cp data copy; echo "done on $(uname)" | tee -a run.log',
        "for n in 1 2; do upload a && exit; sleep 9; done; exit 1",
    ],
)
def test_a_careful_script_has_none(sweep, text):
    report = sweep(text)
    assert not report.findings, str(report)


@pytest.mark.parametrize(
    ("name", "done", "undone", "expected"),
    [
        ("fsfreeze", "-f /srv", "-u /srv", ["unrestored s:3"]),
        ("aws", "elbv2 deregister-targets --targets a", "elbv2 register-targets --targets a", ["unrestored s:3"]),
        ("aws", "ec2 stop-instances a", "ec2 start-instances a", ["unrestored s:3"]),
        ("aws", "ec2 stop-instances a", "ec2 start-builds a", []),
        ("tool", "-f /srv", "-u /srv", []),
    ],
)
def test_calls_that_undo_each_other(sweep, faults, name, done, undone, expected):
    faults.stub(name)
    assert problems(sweep(f"set -e; {name} {done}\nupload a\n{name} {undone}", only=["upload"])) == expected


def test_an_ftsh_script_s_own_writes_and_pipelines(sweep):
    text = "echo new > backup\ntry\nsort data | gzip > data.gz\ncatch\nend\nrm data"
    assert sorted(problems(sweep(text, shell="ftsh", only=[">", "sort"]))) == ["destroyed s:2", "destroyed s:4"]


def test_a_half_made_target_blocks_make(sweep, faults, here):
    (here / "Makefile").write_text("out: data\n\tsort data > out\n")
    [problem] = faults.sweep(["make", "-s"], deep=True).problems
    assert (problem.verdict, problem.location, "DELETE_ON_ERROR" in problem.cure) == ("blocked", "Makefile:2", True)


@pytest.mark.parametrize("flags", ["-f", "-sf", "-s --makefile"])
def test_a_makefile_of_any_name(sweep, flags):
    [problem] = sweep("out: data\n\tsort data > out", shell=f"-S make {flags}").problems
    assert (problem.location, "DELETE_ON_ERROR" in problem.cure) == ("s:3", True)


@pytest.mark.parametrize("shell", ["bash", "ftsh"])
def test_a_file_that_was_just_made_is_not_refused(sweep, shell):
    runs = sweep("echo a > new\necho b >> new", shell=shell).runs
    assert [run.location for run in runs if (run.command, run.kind) == (">", "fail")] == ["s:2"]


def test_a_stub_that_ignores_a_full_disk_is_not_the_script_s_fault(sweep, faults):
    faults.stub("dump", run="seq 100 > dumped; true")
    report = sweep("set -e; dump; mv dumped backup")
    assert [run.status for run in report.runs if run.kind == "disk-full"] == [1]
    assert not report.findings


@pytest.mark.parametrize(
    ("text", "location"),
    [
        ("open('data').read()\nwith open('backup', 'w') as file: file.write('new')", "s:3"),
        ("from pathlib import Path; B = Path('./backup')\nB.write_text('new')", "s:3"),
        ("open('other', mode='a').close()\nwith open(f'{\"back\"}up', 'wb') as file: file.write(b'new')", "s:3"),
        ("import shutil\nif 0: open('other', 'w')\nshutil.copy('data', 'backup')", None),
        ("if 0: open('backup', 'w')\nfor name in ['backup']:\n with open(name, 'w') as file: file.write('new')", None),
    ],
)
def test_python_s_own_write_has_a_line_only_where_it_is_certain(sweep, text, location):
    report = sweep(text, shell="python3")
    assert [problem.location for problem in report.problems if problem.verdict == "destroyed"] == [location]
    assert " at ?" not in str(report)


def test_notes_fail_only_a_strict_sweep(sweep):
    text = 'set -e; t=$(mktemp)\nupload "$t"\nrm "$t"'
    report = sweep(text)
    assert (sorted(problems(report, "note")), report.findings) == (["hung s:3", "littered s:3"], [])
    assert sweep(text, strict=True).findings


@pytest.mark.parametrize("limited", ["timeout 60 upload a", "upload --max-time 5 a"])
def test_a_hang_within_a_limit_is_no_note(sweep, limited):
    assert not sweep(limited).problems


def test_python_s_own_connection(sweep):
    text = """import socket
server = socket.create_server(("127.0.0.1", 8123))
try:
    socket.create_connection(("127.0.0.1", 8123), timeout=9)
except OSError:
    pass"""
    assert ("connect", "fail") in [(run.command, run.kind) for run in sweep(text, shell="python3").findings]


def test_harm_is_told_in_plain_words(sweep):
    report = sweep("head -c 4000 /dev/zero > zeros; cp data new; mv new final; true")
    told = "\n".join(text for run in report.runs for text in run.differences)
    assert "zeros changed: it is cut short, at 2000 of 4000 bytes" in told
    assert "what belongs in final only has another name, new" in told
    assert "\\x00" not in told


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("sort data | gzip > out", "pipefail"),
        ("sort data > out & wait", 'wait "$pid"'),
        ('export x=$(sort data); echo "$x" > out', "a line of its own"),
        ("set -o pipefail; sort data | gzip > out; true", "or `set -e`"),
        ("set -eo pipefail; set +o pipefail; sort data | gzip > out", "pipefail"),
        ("sort data > out; set -e; true", "or `set -e`"),
        ("f() { sort data > out; true; }\nset -eu\nif f; then :; fi", "`|| return`"),
        ("set -e; trap 'rm -f x; exit 0' EXIT; sort data > out", "trap's `exit 0`"),
    ],
)
def test_cures(sweep, text, cure):
    assert cure in sweep(text, deep=False, only="sort").problems[0].cure


def test_random_bytes_repeat_and_masks_are_named(sweep):
    report = sweep("head -c 99 /dev/urandom > key; mktemp -u > name; date +%s%N > stamp", deep=False, only="date")
    assert report.masked == ["stamp"]


def test_a_file_left_alone_is_no_recovery(sweep, here):
    (here / "copy").write_text("pear\napple\n")
    [finding] = sweep("cp data copy; true", deep=False).findings
    assert finding.differences == ["copy was left alone, and every clean run rewrites it"]


def test_lines_in_dash_s_backquotes(sweep):
    report = sweep("a=`sort data`\n\nb=`sort data`\necho $a $b", shell="sh", deep=False)
    assert [run.location for run in report.runs] == ["s:2", "s:4"]


def test_ignoring_and_accepting(sweep):
    text = "cp data a.tmp\ncp data b # ftsh: accept it is a convenience\n"
    text += "# ftsh: accept so is this\ncp data c\ncp data d\ntrue"
    assert [run.location for run in sweep(text, deep=False, ignore="*.tmp").findings] == ["s:6"]


def test_a_budget_says_what_is_untried(sweep):
    report = sweep("touch a\nmkdir b || while :; do :; done\ntouch c", deep=False, budget=5)
    assert "fail on mkdir b (s:3)" in report.untried
    assert "untried" in report.summary()


def test_a_budget_also_ends_a_clean_run(sweep):
    with pytest.raises(SweepError, match="shows nothing:\n  the budget was spent on the clean runs"):
        sweep("uname; while :; do :; done", budget=1)


def test_a_sweep_that_is_interrupted_before_any_run_says_so():
    assert "shows nothing" in SweepReport(["./s"], interrupted=True).summary()


def test_a_file_that_is_made_afresh_is_not_said_to_be_unrestored(sweep, here):
    (here / "list").write_text("of apple pear\n")
    report = sweep("echo of $(sort data) > list || true", only=["sort"])
    assert {run.verdict for run in report.runs if run.kind == "fail"} == {"silent"}


def test_a_file_that_is_changed_for_a_while_is_unrestored(sweep):
    text = "set -e; echo paused >> data\nupload a\nsed -i /paused/d data"
    assert problems(sweep(text, only=["upload"])) == ["unrestored s:3"]


@pytest.mark.parametrize("text", ["rm link\nln -s data link", "mv data away\nmv away data"])
def test_the_step_that_puts_a_file_back_is_not_blamed(sweep, here, text):
    (here / "link").symlink_to("data")
    assert problems(sweep(f"set -e; {text}")) == []


def test_a_file_that_stays_is_litter_whatever_the_status(sweep):
    report = sweep("if sort data > tmp; then rm tmp; fi\nupload a || exit", only=["sort"])
    assert problems(report, "note") == ["littered s:2"]


def test_a_command_that_ignores_a_full_disk_is_named(sweep, here):
    text = "try:\n  with open('out', 'w') as file: file.write('x' * 99)\nexcept OSError: pass"
    script(here / "careless", f"#!{sys.executable} -S\n{text}\n")
    [problem] = sweep("set -e; ./careless").problems
    assert problem.cure.startswith("careless itself ignores the failed write")


def test_a_command_that_ignores_its_helper_is_named(sweep):
    [problem] = sweep("set -e; sh -c 'sort data > out; true'", only=["sort"]).problems
    assert problem.cure.startswith("sh itself ignores the failure of its sort")


def test_what_a_command_reads_and_removes_is_not_lost_by_its_side_job(sweep):
    report = sweep("set -e; sh -c 'read x < data; rm data; uname > state'", only=["uname"])
    assert "destroyed" not in {run.verdict for run in report.runs}
    assert problems(sweep("sh -c 'sort data > state; true'; rm data", only=["sort"])) == ["destroyed s:2"]


def test_a_long_loop_hides_no_undoing(sweep, monkeypatch):
    monkeypatch.setattr("ftsh_faults._sweep.leftovers._MOST_PAIRED", 6)
    text = "set -e; service stop db\nfor n in {1..9}; do touch $n; done\nupload a\nservice start db"
    assert problems(sweep(text, only=["upload"])) == ["unrestored s:4"]


def test_the_line_s_own_command_heads_its_problem(sweep):
    report = sweep("tar czf data.tgz data\nrm data", only=["tar", "gzip"])
    assert report.problems[0].summary.startswith("if tar fails, data is lost")
    assert "gzip" in [report.runs[index].command for index in report.problems[0].runs]


def test_a_lost_last_line_end_is_no_lost_data(sweep):
    text = 'old=$(<backup); printf %s "$old$(uname)" > new && mv new backup'
    assert problems(sweep(text, only=["uname"])) == ["silent s:2"]


def test_a_spare_copy_that_ends_as_it_began_was_not_put_back(sweep, here):
    (here / "data.0").write_text("pear\napple\n")
    assert problems(sweep("set -e; cp backup data.0\nupload a\ncp data data.0", only=["upload"])) == []


def test_the_last_command_of_a_group_is_its_condition(sweep):
    [problem] = sweep("if (true; uname); then touch made; fi", only=["uname"]).problems
    assert problem.cure.startswith("the script sees the failure")


def test_from_finding_to_fix(pytester):
    here = pytester.path

    def sweep(*flags):
        return command(FTSH_FAULTS, "sweep", f"--dir={here}/work", "--stub=upload", *flags, "--", "./s").status

    (here / "work").mkdir()
    script(here / "work/s", "#!/bin/bash\nupload 'a b'\ntrue\n")
    assert sweep("--json=known.json", "--write-tests=test_found.ftsh", "--html=page.html") == 1
    assert "upload &#x27;a b&#x27;</div>" in (here / "page.html").read_text()
    pytester.runpytest("test_found.ftsh").assert_outcomes(failed=1)
    script(here / "work/s", "#!/bin/bash\n\nupload 'a b'\ntrue\n")
    assert sweep("--baseline=known.json") == 0
    script(here / "work/s", "#!/bin/bash\n\nupload 'a b'\nupload c\ntrue\n")
    assert sweep("--baseline=known.json", "--sarif=r.sarif") == 1
    results = json.loads((here / "r.sarif").read_text())["runs"][0]["results"]
    lines = {one["locations"][0]["physicalLocation"]["region"]["startLine"]: "suppressions" in one for one in results}
    assert lines == {3: True, 4: False}
    script(here / "work/s", "#!/bin/bash\nupload other || exit\n")
    pytester.runpytest("test_found.ftsh").assert_outcomes(passed=1)
    assert sweep("--write-tests=known.json") == sweep("--baseline=r.sarif") == 2


def test_shards_share_the_lines(pytester):
    pytester.makefile(".sh", test_a="#!/bin/bash\n#: sweep shards=3\ntouch a\ntouch b || exit\ntrue")
    result = pytester.runpytest("-v")
    result.assert_outcomes(passed=2, failed=1)
    result.stdout.fnmatch_lines(["*test_a[[]1of3[]] FAILED*"])


def test_the_new_faults_work_in_any_test(faults, here):
    faults.disk_full("seq", bytes=4)
    faults.fail("cd")
    faults.fail(">", args="*/refused")
    result = faults.run(["bash", "-c", "seq 9 > list; echo $?; cd /; echo $?; : > refused; echo $?"])
    assert (result.stdout, (here / "list").read_text()) == ("1\n1\n1\n", "1\n2\n")
