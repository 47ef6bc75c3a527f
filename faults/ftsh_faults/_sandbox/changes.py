"""What the runs in a sandbox have changed: the top layers, read beside those below them."""

import contextlib
import os
import stat
from collections.abc import Iterator

from ftsh_faults._sandbox.layers import Layers, Overlay, is_whiteout


def changed_files(layers: Layers) -> Iterator[tuple[str, str | None, str | None]]:
    """Each real path that may have changed, with where its old and its new form can be read, if it has one."""
    for overlay in layers.overlays:
        yield from _Comparison(layers, overlay).folder(overlay.point, whole=False)


class _Comparison:
    def __init__(self, layers: Layers, overlay: Overlay) -> None:
        self._layers = layers
        self._overlay = overlay

    def folder(self, folder: str, whole: bool, existed: bool = True) -> Iterator[tuple[str, str | None, str | None]]:
        """Only the top layer's entries, unless the `whole` folder was removed, replaced or renamed."""
        top, merged = self._layers.within("top", folder, self._overlay), self._layers.merged(folder)
        names = _names(top) if not whole else _names(merged) | (self._old_names(folder) if existed else set())
        for path in (os.path.join(folder, name) for name in sorted(names)):
            old = self._old(path) if existed else None
            new: str | None = self._layers.merged(path)
            if not (new and os.path.lexists(new) and (not whole or _is_folder(merged))):
                new = None
            if old or new:
                yield path, old, new
            if _is_folder(old) or _is_folder(new):
                is_merged = not whole and _is_folder(new) and _is_folder(old) and not self._is_replaced(path)
                yield from self.folder(path, not is_merged, existed=_is_folder(old))

    def _old_places(self, path: str) -> list[str]:
        return [self._layers.within("middle", path, self._overlay), *[path] * self._overlay.has_real_layer]

    def _old(self, path: str) -> str | None:
        for place in self._old_places(path):
            with contextlib.suppress(OSError):
                return None if is_whiteout(os.lstat(place)) else place
        return None

    def _old_names(self, folder: str) -> set[str]:
        return {name for place in self._old_places(folder) for name in _names(place)}

    def _is_replaced(self, path: str) -> bool:
        try:
            marks = os.listxattr(self._layers.within("top", path, self._overlay))
        except OSError:
            return True
        return any(mark.endswith(("overlay.opaque", "overlay.redirect")) for mark in marks)


def _is_folder(path: str | None) -> bool:
    try:
        return bool(path and stat.S_ISDIR(os.lstat(path).st_mode))
    except OSError:
        return False


def _names(folder: str) -> set[str]:
    try:
        return set(os.listdir(folder)) if _is_folder(folder) else set()
    except OSError:
        return set()
