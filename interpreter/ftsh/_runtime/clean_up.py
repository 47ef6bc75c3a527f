"""`finally`, which runs once however its `try` ends."""

from ftsh._events import Kind
from ftsh._process.scheduler import Cancelled
from ftsh._runtime.branch import Branch, Step
from ftsh._runtime.flow import CATCHABLE, BranchEnded, Break, Continue, Reported, Return

_JUMPS = (Return, Break, Continue, BranchEnded)


def with_clean_up(guarded: Step, clean_up: Step, line: int) -> Step:
    def run_clean_up(branch: Branch) -> None:
        shell = branch.shell
        with shell.scheduler.scope() as scope:
            scope.shield(shell.settings.kill_timeout)
            shell.journal.emit(Kind.FINALLY, line)
            clean_up(branch)

    def after_trouble(branch: Branch) -> None:
        """Nothing that the clean-up does may hide the earlier trouble."""
        shell, failed_line, status = branch.shell, branch.line, branch.status
        had_exited = shell.exit_status is not None
        try:
            run_clean_up(branch)
        except CATCHABLE as failure:
            branch.report(failure)
        except _JUMPS:
            pass
        finally:
            branch.line, branch.status = failed_line, status
            if shell.exit_status == 0 and not had_exited:
                shell.exit_status = 1

    def run(branch: Branch) -> None:
        had_clean_up, branch.has_clean_up = branch.has_clean_up, True
        try:
            try:
                guarded(branch)
            finally:
                branch.has_clean_up = had_clean_up
        except CATCHABLE as failure:
            branch.report(failure)
            after_trouble(branch)
            raise Reported(branch.status) from None
        except Cancelled:
            if branch.shell.exit_status == 0:
                _after_exit(branch, run_clean_up)
            else:
                after_trouble(branch)
            raise
        except _JUMPS as jump:
            has_failed = isinstance(jump, BranchEnded) and jump.status
            (after_trouble if has_failed else run_clean_up)(branch)
            raise
        run_clean_up(branch)

    return run


def _after_exit(branch: Branch, clean_up: Step) -> None:
    """`exit 0` would have been a success, so it depends on the clean-up."""
    has_worked = False
    try:
        clean_up(branch)
        has_worked = True
    except CATCHABLE as failure:
        branch.report(failure)
    except _JUMPS:
        has_worked = True
    finally:
        branch.shell.exit_status = branch.shell.exit_status or int(not has_worked)
