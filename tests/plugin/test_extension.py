import os
import shutil

import pytest

from support import FTSH_FAULTS, ROOT, command

EXAMPLE = ROOT / "examples/custom_fault/conftest.py"
ARGUMENTS = ["--fault", "curl throttled seconds=0", "--", "sh", "-c", "curl"]


def test_a_kind_from_a_conftest_works_everywhere(scenario, pytester):
    shutil.copy(EXAMPLE, pytester.path)
    pytester.makepyfile(
        test_b="def test_it(faults):\n    faults.inject('a', 'throttled', seconds=0)\n"
        "    assert faults.run(['a']).status == 22"
    )
    scenario("#: fault a throttled\n#: expect failure\n#: expect stderr 429\na").assert_outcomes(passed=2)
    assert command(FTSH_FAULTS, "run", *ARGUMENTS) == (22, "", "curl: 429 Too Many Requests\n")


def test_a_kind_from_a_package_or_a_file(here):
    shutil.copy(EXAMPLE, here / "more_faults.py")
    assert command(FTSH_FAULTS, "run", *ARGUMENTS).status == 2
    assert command(FTSH_FAULTS, "run", "--plugin", "more_faults.py", *ARGUMENTS).status == 22
    (about := here / "more_faults-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: more-faults\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[ftsh_faults]\nmore = more_faults\n")
    assert command(FTSH_FAULTS, "run", *ARGUMENTS, env=os.environ | {"PYTHONPATH": str(here)}).status == 22


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("'odd', lambda call: 1 / 0", "*cannot work: its kind raised ZeroDivisionError*"),
        ("'odd', lambda call: ['exit 1']", "*is not one of ftsh_faults.steps*"),
        ("'odd', lambda call: [steps.Exit('1; touch x')]", "*a step that cannot be taken*"),
        ("'fail', list", "*two plugins define the fault kind 'fail'*"),
    ],
)
def test_a_broken_kind_is_reported(scenario, pytester, kind, message):
    imports = "from ftsh_faults import FaultKind, hookimpl, steps"
    pytester.makeconftest(f"{imports}\n@hookimpl\ndef ftsh_fault_kinds(): return [FaultKind({kind})]")
    result = scenario("#: fault a odd\n#: expect failure\na")
    assert result.ret != 0
    result.stdout.fnmatch_lines([message])
