"""`make ship`: install the committed project in each way, and test it on each Python.

Interpreters may be given as arguments. Otherwise 3.11, 3.12 and 3.13 are looked for in pyenv and on PATH.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*argv, cwd):
    print("+", *argv, flush=True)
    subprocess.run(argv, cwd=cwd, check=True)


def environment(folder, python, *requirements):
    venv = Path(tempfile.mkdtemp(dir=folder))
    run(python, "-m", "venv", venv, cwd=folder)
    run(venv / "bin/pip", "install", "-q", *requirements, cwd=folder)
    return venv / "bin"


def find_python(version):
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    found = max(pyenv.glob(f"versions/{version}.*/bin/python"), default=None) or shutil.which(f"python{version}")
    return found or sys.exit(f"there is no Python {version}; name the interpreters in PYTHONS")


def oldest_dependencies():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [re.sub(r">=([\d.]+).*", r"==\1", requirement) for requirement in declared]


def main(folder):
    pythons = sys.argv[1:] or [find_python(version) for version in ("3.11", "3.12", "3.13")]
    run("git", "clone", "-q", ROOT, "clone", cwd=folder)
    run(sys.executable, "-m", "build", "-q", "--outdir", "dist", "clone", cwd=folder)
    [wheel], [sdist] = folder.glob("dist/*.whl"), folder.glob("dist/*.tar.gz")
    shutil.copytree(folder / "clone/examples", folder / "examples")
    for source in (wheel, sdist, f"git+file://{ROOT}"):
        commands = environment(folder, pythons[0], source)
        run(commands / "ftsh", "--check", *folder.glob("examples/*/*.ftsh"), cwd=folder)
        run(commands / "pytest", "-q", "examples", cwd=folder)
    for python, pins in [*((python, []) for python in pythons), (pythons[0], oldest_dependencies())]:
        commands = environment(folder, python, f"{wheel}[dev,fuse]", *pins)
        run(commands / "pytest", "-q", "-n", "4", cwd=folder / "clone")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
