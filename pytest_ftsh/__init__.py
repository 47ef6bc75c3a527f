"""A pytest plugin that runs .ftsh files under faults, and offers the `ftsh` and `faults` fixtures."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pytest_ftsh._fixtures import FtshRunner

__all__ = ["FtshRunner"]


def __getattr__(name: str) -> object:
    if name in __all__:
        import pytest_ftsh._fixtures as _fixtures

        return getattr(_fixtures, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
