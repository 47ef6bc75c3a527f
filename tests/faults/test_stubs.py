"""Stubs with selectors, code and input, and tapes."""

import json
import os
import subprocess

import pytest

from ftsh_faults import FaultError, FaultNeverFired, Testbed
from support import FTSH_FAULTS, ROOT, command, needs_sandbox, needs_tracer, script

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(params=["traced", "shims", "subprocess"])
def both(request):
    """A testbed, and a way to run bash code under it."""
    with Testbed(trace=request.param == "traced") as faults:

        def run(code):
            argv = ["bash", "-o", "pipefail", "-c", code]
            return (command(*argv) if request.param == "subprocess" else faults.run(argv, timeout=30)).stdout

        yield faults, run


def test_answers_by_arguments_and_in_sequence(both):
    faults, run = both
    faults.stub("git", stdout="replaced ")
    faults.stub("git", stdout="default ")
    faults.stub("git", args="status", times=1, stdout="one ")
    faults.stub("git", args="status", times=1, stdout="two ")
    faults.stub("git", args="log *", on=2, stdout="second ")
    faults.fail("git", stdout="failed ", times=1)
    code = "git status; git status; git log a; git status; git log b; git status"
    assert run(code) == "failed one default two second default "


def test_a_call_that_no_stub_answers(here):
    def run():
        with Testbed() as faults:
            faults.stub("rm", args="*.tmp")
            faults.stub("rm", args="-f kept")
            assert faults.run(["rm", "-f", "keep"]).status == 125

    (here / "keep").touch()
    with pytest.raises(FaultNeverFired, match=r'the call: rm -f keep\n +nearest: +stub rm args="-f kept"'):
        run()
    assert (here / "keep").exists()


@pytest.mark.parametrize("form", ["run", "program", "program with no x bit", "function"])
def test_a_stubs_own_code_makes_no_calls(both, here, form):
    faults, run = both
    code = 'echo "$1 in $(basename "$PWD")" | cat; exit 3'
    script(here / "curl", f"#!/bin/sh\n{code}\n").chmod(0o644 if "no x" in form else 0o755)

    def function(call):
        return subprocess.run(["sh", "-c", code, *call.argv], cwd=call.cwd, capture_output=True).stdout, 3

    faults.stub("curl", **{"run": {"run": code}, "function": {"run": function}}.get(form, {"program": "curl"}))
    faults.fail("cat", stdout="faulted")
    assert run("mkdir sub; cd sub; curl 'a b'; echo $?; cat") == "a b in sub\n3\nfaulted"
    assert [call.command for call in faults.calls()] == ["curl", "cat"]


def test_what_a_call_was_given(both):
    faults, run = both
    faults.stub("psql", run=lambda call: call.stdin.upper(), stdin="read")
    faults.spy("wc", stdin="read")
    assert run(r"echo select | PGUSER=shop psql; printf 'a\0b' | wc -c") == "SELECT\n3\n"
    psql, wc = faults.calls()
    assert (psql.stdin, psql.env["PGUSER"], psql.status, wc.stdin) == ("select\n", "shop", 0, "a\0b")
    assert "PGUSER" not in repr(psql)


@pytest.mark.parametrize("function", [lambda call: 1 / 0, lambda call: 5])
def test_a_broken_function_fails_the_test(function):
    def run():
        with Testbed() as faults:
            faults.stub("job", run=function)
            faults.run(["job"])

    with pytest.raises(
        FaultNeverFired, match=r"(?s)stub for job has failed.*(ZeroDivisionError|must return the output)"
    ):
        run()


@pytest.mark.parametrize(
    ("code", "output"),
    [
        ("seq 100000 | psql; echo $?", "0\n"),
        ("(sleep 0.1; echo late) | psql; echo $?", "0\n"),
        ("f() { psql; :; }; seq 100000 | f; echo $?", "0\n"),
        ("n=0; for i in {1..40}; do sed 1q /etc/passwd | psql || n=$((n + 1)); done; echo $n", "0\n"),
        ("yes | psql; echo ended", "ended\n"),
        ("seq 3 | while read -r n; do psql; echo $n; done", "1\n2\n3\n"),
    ],
)
def test_a_pipe_into_a_stub(both, code, output):
    faults, run = both
    faults.stub("psql")
    assert run(code) == output


def test_such_a_pipe_is_no_deadlock(pytester):
    script(pytester.path / "s", "#!/bin/bash\nset -o pipefail\ntimeout 60 seq 1000000 | psql\n")
    pytester.makefile(".ftsh", test_a="#: script s\n#: clock virtual\n#: stub psql\n#: expect elapsed 0..59")
    pytester.runpytest().assert_outcomes(passed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"run": "x", "stdout": "y"}, "both run= and stdout="),
        ({"program": "none"}, "no file 'none'"),
        ({"stdin": "x"}, "read"),
    ],
)
def test_a_wrong_stub(faults, options, message):
    with pytest.raises(FaultError, match=message):
        faults.stub("job", **options)


@needs_tracer
class TestTapes:
    INSTALLER = """#!/bin/bash
        tmp=$(mktemp -d); download --to="$tmp/pkg" "$PWD/out.$$"; echo "status $?"
        od -An -tx1 "$tmp/pkg/data"; cat out.$$; rm -r "$tmp" out.$$; download --version"""

    @pytest.fixture
    def tape(self, here):
        for folder in ("bin", "first", "second"):
            (here / folder).mkdir()
            script(here / folder / "s", self.INSTALLER)
        tool = """[ "$1" != --version ] || { echo 1.0; exit; }
            mkdir "${1#--to=}"; printf '\\377' > "${1#--to=}/data"; echo side > "$2"; echo warned >&2; exit 4"""
        script(here / "bin/download", f"#!/bin/sh\n{tool}\n")
        env = os.environ | {"PATH": f"{here}/bin:{os.environ['PATH']}", "TOKEN": "hunter2"}
        flags = ["--record", "../tape.json", "--spy", "download"]
        recorded = command(FTSH_FAULTS, "run", *flags, "--", "./s", env=env, cwd="first")
        assert recorded == (0, "status 4\n ff\nside\n1.0\n", "warned\n")
        return here / "tape.json"

    def test_playing_back_elsewhere(self, tape, faults):
        assert "hunter2" not in tape.read_text()
        expected = (0, "status 4\n ff\nside\n1.0\n", "warned\n")
        assert command(FTSH_FAULTS, "run", "--tape", tape, "--", "./s", cwd="second") == expected
        faults.tape(tape)
        assert faults.run(["./s"], cwd="second").stdout == expected[1]

    @needs_sandbox
    def test_a_sweep_from_a_tape(self, tape):
        outcome = command(FTSH_FAULTS, "sweep", "--tape", tape, "--only=od", "--", "./s", cwd="second")
        assert (outcome.status, f"--tape={tape}" in outcome.stdout) == (1, True)

    def test_a_call_that_is_not_on_it(self, tape):
        status, _, stderr = command(FTSH_FAULTS, "run", "--tape", tape, "--", "sh", "-c", "download --verbose; true")
        assert status == 125
        assert "nearest:  on the tape: download --version" in stderr

    @pytest.mark.parametrize(
        ("files", "message"),
        [
            ([{"kind": "file", "argument": None, "path": "../escaped"}], "lies outside"),
            ([{"kind": "file", "argument": 1, "suffix": "/../../escaped"}], "lies outside"),
            ([{"kind": "file", "argument": 7}], "does not have"),
            (
                [
                    {"kind": "link", "argument": None, "path": "up", "content": ".."},
                    {"kind": "file", "argument": None, "path": "up/escaped"},
                ],
                "leads outside",
            ),
            (5, "damaged in call 1: 'files' has the wrong type"),
        ],
    )
    def test_a_tape_writes_nowhere_else(self, here, files, message):
        (here / "work").mkdir()
        (here / "tape").write_text(
            json.dumps({"tape": 1, "calls": [{"argv": ["job", "a"], "status": 0, "files": files}]})
        )
        status, _, stderr = command(FTSH_FAULTS, "run", "--tape", "../tape", "--", "job", "a", cwd="work")
        assert (status > 0, message in stderr, (here / "escaped").exists()) == (True, True, False)

    @pytest.mark.parametrize(
        ("text", "message"), [('{"tape": 1, "ca', "is damaged"), ('{"tape": 2}', "needs a newer"), ("[]", "no tape")]
    )
    def test_a_damaged_tape(self, here, faults, text, message):
        (here / "tape").write_text(text)
        with pytest.raises(FaultError, match=message):
            faults.tape("tape")

    def test_a_stored_tape_of_format_1(self, faults, here):
        faults.tape(ROOT / "tests/stored/tape-format-1.json")
        assert faults.run(["download", "got"]).stdout == "fetched\n"
        assert (here / "got").read_text() == "payload\n"
