"""Runs the examples in the README and the manual.

A `python` block is a test module. A `console` block is a session, whose output must hold the lines
shown, in order, with `...` for any text. `<!-- file: NAME -->` saves the next block, and
`<!-- copy: FOLDER -->` brings in a folder of the repository.
"""

import re
import shutil
import subprocess
import sys

import pytest

import ftsh
import ftsh_faults
from ftsh._settings import _READERS
from ftsh_faults._model.kinds import ftsh_fault_kinds
from ftsh_faults._sandbox.landlock import why_impossible
from pytest_ftsh._directives import _FORMS
from support import ROOT, command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"(?:<!-- (file|copy): (\S+) -->\n)?```(\w*)\n(.*?)```", re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if re.search("```(python|console)", page.read_text())]


def check_session(session):
    for step in re.split(r"^\$ ", session, flags=re.MULTILINE)[1:]:
        line, *shown = step.rstrip("\n").split("\n")
        if " sweep " in line and why_impossible(network=False):
            pytest.skip("needs Landlock")
        output = subprocess.run(line, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
        remaining = iter(output.split("\n"))
        for wanted in shown:
            pattern = ".*".join(map(re.escape, wanted.split("...")))
            assert any(re.fullmatch(pattern, found) for found in remaining), f"{wanted!r} is not in:\n{output}"
        assert shown or not output


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, here):
    for number, (action, name, language, text) in enumerate(BLOCK.findall(page.read_text())):
        if action == "copy":
            shutil.copytree(ROOT / name, here, dirs_exist_ok=True)
        if action == "file":
            (here / name).write_text(text)
        elif language == "python":
            (module := here / f"test_{number}.py").write_text(text)
            outcome = command(sys.executable, "-m", "pytest", module)
            assert outcome.status == 0, outcome.stdout
        elif language == "console":
            check_session(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / path if path else page).exists()
        if anchor:
            assert re.search(rf"(?im)^#+ {anchor.replace('-', '.')}$", target.read_text()), anchor


def test_the_public_names_are_documented():
    manual = "".join(page.read_text() for page in PAGES)
    names = [*ftsh.__all__, *ftsh_faults.__all__, *ftsh_faults.steps.__all__, *_FORMS]
    names += [kind.name for kind in ftsh_fault_kinds()] + [f"FTSH_{name.upper()}" for name in _READERS]
    assert [name for name in names if not re.search(rf"\b{name}\b", manual)] == []
