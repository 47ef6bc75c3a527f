"""Public names that are imported only when they are used."""

from collections.abc import Container, Iterable
from importlib import import_module


def find_export(package: str, name: str, public: Container[str], homes: Iterable[str]) -> object:
    if name in public:
        for home in homes:
            if found := getattr(import_module(f"{package}.{home}"), name, None):
                return found
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
