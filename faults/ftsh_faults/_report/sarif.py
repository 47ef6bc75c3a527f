"""A sweep's problems as SARIF 2.1.0, which code hosts show beside the source."""

import hashlib
import os
from typing import Any
from urllib.parse import quote

import ftsh
from ftsh_faults._sweep.report import MEANINGS, SweepProblem, SweepReport


def as_sarif(report: SweepReport, folder: str) -> dict[str, Any]:
    """Paths are relative to the present folder, which in CI is the root of the repository."""
    rules = [{"id": verdict, "shortDescription": {"text": meaning}} for verdict, meaning in MEANINGS.items()]
    run = {
        "tool": {"driver": {"name": "ftsh-faults", "version": ftsh.__version__, "rules": rules}},
        "invocations": [{"executionSuccessful": not report.interrupted}],
        "results": [_result(problem, folder) for problem in report.problems],
    }
    return {"version": "2.1.0", "$schema": "https://json.schemastore.org/sarif-2.1.0.json", "runs": [run]}


def _result(problem: SweepProblem, folder: str) -> dict[str, Any]:
    cure = f" Cure: {problem.cure}." if problem.cure else ""
    text = f"{problem.summary[:1].upper()}{problem.summary[1:]}.{cure}"
    result: dict[str, Any] = {"ruleId": problem.verdict, "level": problem.severity, "message": {"text": text}}
    if problem.location:
        path, _, line = problem.location.rpartition(":")
        path = os.path.abspath(os.path.join(folder, path)).removeprefix(f"{os.getcwd()}/")
        uri = "file://" * os.path.isabs(path) + quote(os.fsencode(path))
        place = {"artifactLocation": {"uri": uri}, "region": {"startLine": int(line)}}
        result["locations"] = [{"physicalLocation": place}]
        result["partialFingerprints"] = {"sourceLine/v1": hashlib.sha256(os.fsencode(problem.source)).hexdigest()}
    return result | ({"suppressions": [{"kind": "external"}]} if problem.accepted else {})
