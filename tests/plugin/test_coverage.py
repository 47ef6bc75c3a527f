import pytest

TOOL = """\
try 2 times
    job
catch
    echo caught

    failure
end
try 1 hour
    true
end
if $1 .eq. x
    echo x
else if $1 .eq. y
    echo y
end
"""


@pytest.fixture
def project(pytester):
    pytester.makefile(".ftsh", tool=TOOL)
    pytester.makefile(".ftsh", test_direct="#: script tool.ftsh\n#: stub job\n#: args x")
    pytester.makefile(
        ".ftsh", test_nested="#: copy tool.ftsh\n#: stub job\n#: fault job fail times=1\nftsh tool.ftsh z"
    )
    return pytester


@pytest.mark.parametrize("workers", ["-n0", "-n2"])
def test_it_adds_up_across_nested_shells_and_workers(project, workers):
    result = project.runpytest_subprocess(workers, "--ftsh-cov", "--ftsh-cov-lcov=out.lcov")
    result.stdout.fnmatch_lines(
        [
            "test_nested.ftsh  100%",
            "tool.ftsh  *61%  lines never run: 4-6, 14; catch never entered: 3; try never retried: 8",
        ]
    )
    record = (project.path / "out.lcov").read_text().partition(f"SF:{project.path}/tool.ftsh\n")[2].split()
    assert {"DA:2,3", "DA:4,0", "DA:13,1", "BRDA:1,1,0,1", "BRDA:3,0,0,0", "LF:11", "LH:7", "end_of_record"} <= set(
        record
    )


def test_the_fixture_counts_too(project):
    project.makepyfile(
        "from pathlib import Path\ndef test_it(ftsh, faults):\n    faults.fail('job')\n    ftsh.run(Path('tool.ftsh'))"
    )
    project.runpytest("--ftsh-cov").stdout.fnmatch_lines(["tool.ftsh  *%  lines never run: 14; try never retried: 8"])


def test_fail_under(project):
    assert project.runpytest("--ftsh-cov-fail-under=60").ret == 0
    result = project.runpytest("--ftsh-cov-fail-under=90")
    assert result.ret == 1
    result.stdout.fnmatch_lines(["FAIL: coverage of 64.3% is under 90%"])


@pytest.mark.parametrize("flag", ["--ftsh-cov-fail-under=101", "--ftsh-cov-lcov=tool.ftsh/x", "--ftsh-report=."])
def test_bad_flags_stop_the_run_at_once(project, flag):
    assert project.runpytest(flag).ret == pytest.ExitCode.USAGE_ERROR
