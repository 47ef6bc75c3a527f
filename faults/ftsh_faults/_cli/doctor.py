"""Say what this machine allows, what is lost without it, and how to turn it on."""

import argparse
import contextlib
import os
import tempfile
import textwrap
from collections.abc import Callable
from typing import NamedTuple

import ftsh_faults._sandbox.landlock as landlock
from ftsh_faults._errors import FaultError, FuseUnavailable, SandboxUnavailable
from ftsh_faults._fuse.mount import mounted
from ftsh_faults._run.injector import Injector
from ftsh_faults._run.warm import start_warm_process
from ftsh_faults._sandbox.build import Blueprint
from ftsh_faults._sandbox.sandbox import Sandbox, needed_paths
from ftsh_faults._trace.support import why_no_tracing


class _Feature(NamedTuple):
    name: str
    why_not: Callable[[], str | None]
    loss: str
    docker: str
    ubuntu: str


def _why_no_sandbox() -> str | None:
    with contextlib.closing(Injector(0)) as injector, start_warm_process() as warm:
        try:
            with contextlib.closing(
                Sandbox(warm, Blueprint(injector.private, needed=needed_paths("/", ())))
            ) as sandbox:
                sandbox.entry()
        except SandboxUnavailable as error:
            return str(error)
    return None


def _why_no_fuse() -> str | None:
    with contextlib.closing(Injector(0)) as injector, tempfile.TemporaryDirectory() as folder:
        try:
            with mounted(os.path.realpath(folder), injector.private, injector.service.thread_id):
                return None
        except (FuseUnavailable, FaultError) as error:
            return str(error)


_FEATURES = (
    _Feature(
        "tracing",
        why_no_tracing,
        "a call by absolute path or after PATH was reset goes unseen, the clock skips only `sleep`, and tests with "
        "disk, net or interrupt faults are skipped",
        "it is allowed by default from Docker 19.03; otherwise add --cap-add SYS_PTRACE",
        "it is allowed by default; if kernel.yama.ptrace_scope is 2 or 3, set it to 1",
    ),
    _Feature(
        "sandbox",
        _why_no_sandbox,
        "a sweep runs in a copy of its folder under Landlock, so it cannot write to system folders, --as-root and "
        "--files are refused, and tests with `sandbox` are skipped",
        "add --security-opt seccomp=unconfined --security-opt apparmor=unconfined "
        "--security-opt systempaths=unconfined",
        "sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0",
    ),
    _Feature(
        "Landlock",
        lambda: landlock.why_impossible(network=False),
        "`confine` fails, and so does a sweep that has no sandbox either, unless it is --unconfined",
        "it needs Docker 23 or newer, on a host with Linux 6.7 or newer",
        "it is on by default",
    ),
    _Feature(
        "FUSE",
        _why_no_fuse,
        "tests with backend=fuse are skipped",
        "add --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined, and install as on Ubuntu",
        "sudo apt install fuse3, and install this package with its extra `fuse`",
    ),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def main(arguments: argparse.Namespace) -> int:
    for feature in _FEATURES:
        reason = feature.why_not()
        print(f"{feature.name}: " + (f"no: {reason}" if reason else "yes"))
        for label, text in (
            ("Without it", feature.loss),
            ("In Docker", feature.docker),
            ("On Ubuntu 24.04", feature.ubuntu),
        ):
            print(
                textwrap.fill(
                    f"{label}: {text}", 100, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
                )
            )
    return 0
