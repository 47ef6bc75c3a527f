"""Fresh copies of the user's folder, which is only ever read."""

import os
import shutil
import stat
from collections.abc import Iterator, Sequence

from ftsh_faults._errors import SweepError

_MOST_FILES = 20_000


def walk(folder: str, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Each folder comes before what it holds. Links are not followed."""
    pending = [(folder, prefix)]
    while pending:
        parent, above = pending.pop()
        for entry in sorted(os.scandir(parent), key=lambda entry: entry.name):
            if entry.is_dir(follow_symlinks=False):
                pending.append((entry.path, f"{above}{entry.name}/"))
            yield above + entry.name, entry


def _moved(path: str, source: str, copy: str) -> str | None:
    return copy + path[len(source) :] if f"{path}/".startswith(f"{source}/") else None


class Original:
    """The user's folder, listed once and copied for each run where there is no sandbox."""

    def __init__(self, folder: str, most_megabytes: int) -> None:
        self.path = os.path.realpath(folder)
        self._entries: list[tuple[str, os.stat_result]] = []
        size = 0
        try:
            for name, entry in walk(self.path):
                self._entries.append((name, about := entry.stat(follow_symlinks=False)))
                size += about.st_size if stat.S_ISREG(about.st_mode) else 0
                if size > most_megabytes << 20 or len(self._entries) > _MOST_FILES:
                    too_much = (
                        f"{most_megabytes} MB (see --max-size)"
                        if size > most_megabytes << 20
                        else f"{_MOST_FILES:,} files"
                    )
                    raise SweepError(
                        f"{self.path} is too large to copy for every run: it holds more than {too_much}. "
                        "Give --dir a folder with only what the program needs."
                    )
        except OSError as error:
            raise SweepError(f"cannot read {error.filename}: {error.strerror}") from None

    def copy_to(self, copy: str) -> None:
        os.mkdir(copy)
        try:
            for name, about in self._entries:
                self._copy_entry(f"{self.path}/{name}", f"{copy}/{name}", about.st_mode, copy)
            for name, about in reversed(self._entries):
                if stat.S_ISDIR(about.st_mode):
                    shutil.copystat(f"{self.path}/{name}", f"{copy}/{name}")
        except OSError as error:
            raise SweepError(f"cannot copy {error.filename}: {error.strerror}") from None

    def _copy_entry(self, source: str, target: str, mode: int, copy: str) -> None:
        if stat.S_ISDIR(mode):
            os.mkdir(target)
        elif stat.S_ISREG(mode):
            shutil.copy2(source, target)
        elif stat.S_ISFIFO(mode):
            os.mkfifo(target, stat.S_IMODE(mode))
        elif stat.S_ISLNK(mode):
            # A link into the folder leads into the copy. One that leads out stays readable.
            text, real = os.readlink(source), os.path.realpath(source)
            written = os.path.normpath(os.path.join(os.path.dirname(source), text))
            if os.path.isabs(text) or not _moved(written, self.path, copy):
                text = _moved(real, self.path, copy) or written
            os.symlink(text, target)


def command_in(folder: str, copy: str, argv: Sequence[str]) -> list[str]:
    """The command line with its paths leading to the same files from inside the copy, which may be the folder."""
    return [
        word if not index and "/" not in word else _relocated(word, folder, copy) for index, word in enumerate(argv)
    ]


def _relocated(word: str, folder: str, copy: str) -> str:
    if os.path.isabs(word):
        return word if copy == folder else _moved(os.path.realpath(word), folder, copy) or word
    if os.path.lexists(inside := os.path.normpath(os.path.join(folder, word))):
        return word if _moved(inside, folder, copy) else inside
    return _relocated(os.path.abspath(word), folder, copy) if os.path.isfile(word) else word
