import json
import re
import subprocess

import pytest

import ftsh
from support import FTSH, ROOT, command

SCRIPT = """\
function f
    x=1
end
try 2 times every 0.01 seconds
    for i in a
        if true
            f
        end
    end
    false
catch
    try 0.05 seconds
        sleep 99
    end
end
"""
PHRASES = {
    10: [r"false \[\d+\] exited normally with status 1", "TRY loop limit reached", "TRY time expired", "script failed"],
    20: ["x=1", "false"],
    30: ["TRY attempt 0", "TRY attempt 1", "CATCH", "FOR i", "IF", "FUNCTION f", "END"],
    40: [r"started new process \d+", r"process \d+ has completed"],
}


@pytest.mark.parametrize("level", [0, 10, 20, 30, 40])
def test_each_level_adds_its_phrases(run, level):
    log = run(SCRIPT, FTSH_LOG_LEVEL=str(level)).stderr
    for least, phrases in PHRASES.items():
        for phrase in phrases:
            line = rf"^\w{{3}} \w{{3}} [ \d]\d \d\d:\d\d:\d\d \d{{4}} \[\d+\] t\.ftsh:\d+ {phrase}$"
            assert bool(re.search(line, log, re.MULTILINE)) == (level >= least), phrase


def test_an_error_is_logged_at_its_own_line(run):
    log = run("function f\nreturn 0\nend\n\nx=1 .div. f()\n", FTSH_LOG_DECIMAL="1").stderr
    assert re.fullmatch(r"\d+\.\d{6} \[\d+\] t.ftsh:5 division by zero\n.* t.ftsh:5 script failed\n", log)


@pytest.mark.parametrize("form", ["text", "json"])
def test_a_users_text_cannot_forge_a_line(run, form):
    log = run('true $1 "$1"', b"a\n\x1b[2J\xff\xe2\x80\xa8z", FTSH_LOG_LEVEL="20", FTSH_LOG_FORMAT=form).stderr
    assert len(log.splitlines()) == 2
    assert log.isascii()
    assert "\x1b" not in log


def test_json_lines_read_back(run, tmp_path):
    run("forall h in a\nsh -c 'exit 3'\nend", FTSH_LOG_FORMAT="json", FTSH_LOG_FILE="log")
    first = json.loads((tmp_path / "log").read_text().splitlines()[0])
    assert first.items() >= {"format": 1, "kind": "command_failed", "line": 2, "branch": "1", "status": 3}.items()
    assert [event.kind for event in ftsh.read_log(tmp_path / "log")] == ["command_failed", "script_failed"]


def test_a_stored_format_1_log_opens_whole():
    path = ROOT / "tests/stored/log-format-1.jsonl"
    stored = [json.loads(line) for line in path.read_text().splitlines()]
    assert [(event.kind, event.message) for event in ftsh.read_log(path)] == [(s["kind"], s["message"]) for s in stored]


def test_a_cut_off_line_is_passed_over(tmp_path):
    lines = (ROOT / "tests/stored/log-format-1.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "log").write_text(lines[0] + lines[1][:50] + lines[2] + lines[3][:5])
    assert len(ftsh.read_log(tmp_path / "log")) == 2


@pytest.mark.parametrize("line", ["plain text", "[1]", '{"format": 2}', '{"format": 1, "kind": 5}', '{"format": 1}'])
def test_what_is_no_log_is_refused_with_its_line(tmp_path, line):
    (tmp_path / "log").write_text(f"\n{line}\n")
    with pytest.raises(ValueError, match="log:2: not an event"):
        ftsh.read_log(tmp_path / "log")


def test_a_syntax_error_reaches_the_log_file(run, tmp_path):
    run("\na & b", FTSH_LOG_FILE="log")
    assert "t.ftsh:2 syntax error: there is no '&'" in (tmp_path / "log").read_text()


def test_a_log_that_cannot_be_written_is_reported_once():
    status, stdout, stderr = command(FTSH, "-l", "40", "-f", "/dev/full", "-c", "echo a; true; echo b")
    assert (status, stdout) == (0, "a\nb\n")
    assert stderr.splitlines() == ["ftsh: cannot write the log /dev/full: No space left on device; the script goes on"]


def test_fifty_shells_share_a_log(warm, tmp_path):
    env = {"FTSH_LOG_FILE": str(tmp_path / "log"), "FTSH_LOG_LEVEL": "20"}
    jobs = [warm.submit(f"for i in 1 .to. 100; v={n}/$i/{'x' * 3000}; end", env=env) for n in range(50)]
    assert [warm.wait(job).status for job in jobs] == [0] * 50
    values = [line.rpartition(" v=")[2] for line in (tmp_path / "log").read_text().splitlines()]
    assert sorted(values) == sorted(f"{n}/{i}/{'x' * 3000}" for n in range(50) for i in range(1, 101))


def test_a_slow_reader_of_the_log_loses_no_line():
    argv = [FTSH, "-l", "20", "-c", "for i in 1 .to. 20000; x=$i; end"]
    with subprocess.Popen(argv, stderr=subprocess.PIPE) as shell:
        assert sum(1 for _ in shell.stderr) == 20000
