"""Tests in bash, checks of calls, and coverage and timelines of bash scripts."""

import pytest

from support import needs_tracer, script

CALLS = """\
#!/bin/bash
#: stub git
#: stub psql stdin=read
#: {}
git tag 'v 1'; git push origin v1; echo select | psql
"""
SAVE = """\
#!/bin/bash
. "$(dirname "$0")/lib.sh"
trap 'note bye' EXIT
trap 'note stopped' INT
name=$(uname) || exit 1
if job c; then
  for n in 1 2; do [[ $n ]] && (( n )); done
else
  note failed
fi
job d ||
  note again
"""


@pytest.fixture
def bash_test(pytester):
    def run(text, *arguments):
        (pytester.path / "test_a.sh").write_text(text)
        return pytester.runpytest(*arguments)

    return run


@pytest.mark.parametrize(
    ("check", "holds"),
    [
        ("expect call git tag 'v 1'", True),
        ("expect call git tag v 1", False),
        ("expect call git push *", True),
        ("expect call git push", False),
        ("expect call git tag *\n#: expect call git push origin v?", True),
        ("expect call git push *\n#: expect call git tag *", False),
        ("expect no call git push --force *", True),
        ("expect no call git push *", False),
        ("expect stdin psql is select", True),
        ("expect stdin psql contains drop", False),
    ],
)
def test_checks_of_calls(bash_test, check, holds):
    result = bash_test(CALLS.format(check))
    result.assert_outcomes(passed=int(holds), failed=int(not holds))
    assert holds or "stdin" in check or "git push origin v1" in result.stdout.str()


def test_only_shell_files_with_a_directive_are_collected(pytester):
    pytester.makefile(".sh", test_plain="touch ran", b_test="#: expect stdout b\necho b", helper="#: stub x\ntouch ran")
    pytester.makefile(".sh", test_quoted="cat <<END\n#: stub x\nEND")
    pytester.runpytest().assert_outcomes(passed=1)


def test_collecting_catches_a_misspelt_directive(bash_test):
    result = bash_test("#!/bin/bash\n#: stubb git\n", "--collect-only")
    assert result.ret == pytest.ExitCode.INTERRUPTED
    result.stdout.fnmatch_lines(["*test_a.sh:2:*stubb*stub*"])


def test_each_and_the_folders(bash_test, pytester):
    pytester.makefile(".sh", lib='shout() { echo "$1!"; }')
    text = "#!/bin/sh\n#: each WORD a 'b c'\n#: env LIB={{test_dir}}/lib.sh\n"
    text += "#: expect stdout is '{{WORD}}! {{work_dir}}'\n"
    result = bash_test(text + '. "$LIB"; echo "$(shout "$WORD") $PWD"\n', "-v")
    result.assert_outcomes(passed=2)
    result.stdout.fnmatch_lines(["*test_a[[]b c[]] PASSED*"])


@needs_tracer
def test_advice_fits_the_language(bash_test):
    shown = bash_test("#!/bin/bash\n#: stub job\n#: fault job hang\njob\n").stdout.str()
    assert "timeout 60" in shown
    assert "`try" not in shown


@needs_tracer
class TestCoverage:
    @pytest.fixture(autouse=True)
    def project(self, pytester):
        script(pytester.path / "save.sh", SAVE)
        pytester.makefile(".sh", lib='note() {\n  echo "$*" \\\n    >&2\n}')
        pytester.makefile(".ftsh", test_healthy="#: script save.sh\n#: stub job")

    def test_it_lists_the_error_paths_not_reached(self, pytester):
        pytester.runpytest("--ftsh-cov", "--ftsh-cov-lcov=out.lcov").stdout.fnmatch_lines(
            [
                "lib.sh  *100%",
                "save.sh *lines never run: 9, 12; || never taken: 5, 12; if never failed: 6; trap never run: 4",
            ]
        )
        assert "DA:9,0" in (pytester.path / "out.lcov").read_text().split()

    def test_faults_reach_them_all(self, pytester):
        faults = ["job fail", "uname fail\n#: expect failure", "job interrupt times=1"]
        scenarios = "".join(f"#: scenario n{n}\n#: fault {fault}\n" for n, fault in enumerate(faults))
        pytester.makefile(".ftsh", test_sick=f"#: script save.sh\n#: stub job\n{scenarios}")
        result = pytester.runpytest("--ftsh-cov", "--ftsh-cov-fail-under=100")
        assert result.ret == 0, result.stdout.str()

    def test_it_names_what_it_could_not_measure(self, pytester):
        script(pytester.path / "other.py", "#!/usr/bin/env python3\n")
        pytester.makefile(".ftsh", test_other="#: script other.py")
        shown = pytester.runpytest("--ftsh-cov").stdout
        shown.fnmatch_lines(["other.py *not measured: only bash*", "total *leaving out 1 not measured"])

    def test_the_script_cannot_tell(self, bash_test):
        probe = '[[ $- != *[xT]* && -z $(trap -p) && -z ${BASH_ENV-} && $PS4 == "+ " ]]'
        bash_test(f"#!/bin/bash\n#: expect no stderr\n{probe}\n", "--ftsh-cov").assert_outcomes(passed=2)


@needs_tracer
def test_a_timeline_shows_calls_and_the_failure_but_no_environment(bash_test, pytester):
    text = "#!/bin/bash\n#: stub job status=3\n#: expect stdout never\nTOKEN=$(echo hunter)2 job\nsleep 90\nuname\n"
    bash_test(text, "--ftsh-report=page.html")
    page = (pytester.path / "page.html").read_text()
    assert [part for part in ("status 3", "sleep 90", "uname", "test_a.sh:3") if part not in page] == []
    assert "hunter2" not in page
