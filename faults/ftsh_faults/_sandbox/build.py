"""Mounting a throwaway copy of the machine. This runs in the workshop's job, in a new mount namespace."""

import contextlib
import os
import shutil
import stat
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import ftsh_faults._sandbox.kernel as kernel
from ftsh_faults._sandbox.kernel import NO_DEVICES, NO_EXEC, NO_SETUID, READ_ONLY
from ftsh_faults._sandbox.layers import Layers, Overlay, copy_attributes, copy_entry
from ftsh_faults._trace.paths import is_beneath

HOME = "/ftsh-home"
EMPTIED = ("/tmp", "/run", "/run/lock", "/dev/shm")
_NEVER_COVERED = ("/proc", "/sys", "/dev")
_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")
_DEVICE_LINKS = {
    "fd": "/proc/self/fd",
    "stdin": "/proc/self/fd/0",
    "stdout": "/proc/self/fd/1",
    "stderr": "/proc/self/fd/2",
    "ptmx": "pts/ptmx",
}
_MAY_BE_DEAD = ("nfs", "cifs", "smb", "fuse", "autofs", "ceph", "9p", "lustre")
_LARGEST_COPIED = 4 << 20
_SUDO = Path(__file__).with_name("sudo.sh").read_bytes()
# The kernel opens these by itself, so the tracer could not make them the user's own in time.
_ALWAYS_IN_USE = ("/bin/sh", "/usr/bin/env", "/lib64/ld-linux-x86-64.so.2")


@dataclass(frozen=True)
class Blueprint:
    private: str  # the testbed's folder, which is shared and not copied
    as_root: bool = False
    files: tuple[str, ...] = ()  # trees to lay over /
    needed: tuple[str, ...] = ()  # real paths that must be visible, even in a folder that is emptied
    writable: tuple[str, ...] = ()  # real paths that are written through
    network: bool = False
    traced: bool = True


class Builder:
    """Decides the overlays, fills their middle layers, and only then mounts them."""

    def __init__(self, blueprint: Blueprint, has_own_users: bool) -> None:
        self.step = "namespaces"  # what a failure is blamed on
        self._plan = blueprint
        self._has_own_users = has_own_users
        self._knows_everybody = kernel.knows_every_user()
        self._exact_modes = blueprint.as_root or not self._has_own_users
        self._mounts = kernel.list_mounts()
        self._overlays: list[Overlay] = []
        self._layers = Layers(f"{blueprint.private}/sandbox", self._overlays)
        self._read_only: list[str] = []

    def description(self) -> dict[str, object]:
        return {"overlays": self._overlays, "knows_everybody": self._knows_everybody}

    def build(self, with_probes: bool) -> list[int]:
        """The descriptors that keep it alive. Probes try all that a run will need of the kernel."""
        os.umask(0o022)
        base = self._layers.base
        kernel.mount("ftsh-sandbox", base, "tmpfs", NO_DEVICES, "mode=755")
        os.mkdir(f"{base}/root")
        self.step = "mounts"
        self._cover("/")
        for folder in EMPTIED:
            self._empty(folder)
        self._furnish()
        self.step = "files"
        for tree in self._plan.files:
            self._lay(tree, "/")
        self.step = "mounts"
        self._mount_all()
        if with_probes:
            self.step = "namespaces"
            _probe(self._layers.merged("/proc"))
        namespaces = ["mnt", "user"] if self._has_own_users else ["mnt"]
        return [os.open(base, os.O_PATH), *(os.open(f"/proc/self/ns/{name}", os.O_RDONLY) for name in namespaces)]

    def _is_needed(self, path: str) -> bool:
        return any(is_beneath(needed, path) for needed in (*self._plan.needed, *self._plan.writable, *EMPTIED))

    def _is_hidden(self, path: str) -> bool:
        """Whether it is, or lies in, an entry of an emptied folder that nobody needs."""
        if not (emptied := max((folder for folder in EMPTIED if path.startswith(f"{folder}/")), key=len, default=None)):
            return False
        return not self._is_needed(f"{emptied}/{path[len(emptied) + 1 :].partition('/')[0]}")

    def _mounts_beneath(self, folder: str) -> list[str]:
        """The outermost ones."""
        inside = [point for point in self._mounts if point != folder and is_beneath(point, folder)]
        return [point for point in inside if not any(other != point and is_beneath(point, other) for other in inside)]

    def _add_overlay(self, point: str, has_real_layer: bool) -> None:
        options = max(
            (one for one in self._mounts.values() if is_beneath(point, one.point)), key=lambda m: len(m.point)
        ).options
        flags = NO_DEVICES | (NO_EXEC * ("noexec" in options) | READ_ONLY * ("ro" in options)) * (point not in EMPTIED)
        self._overlays.append(overlay := Overlay(len(self._overlays), point, has_real_layer, flags))
        for layer in ("middle", "top", "work"):
            os.mkdir(self._layers.within(layer, point, overlay))
        copy_attributes(point, self._layers.within("top", point, overlay), self._exact_modes)

    def _cover(self, folder: str) -> None:
        """With one overlay if the kernel allows. To an ordinary user it denies that for a folder with mounts in it."""
        beneath = self._mounts_beneath(folder)
        if beneath and (self._has_own_users or not self._knows_everybody):
            if folder in ("/", "/dev/shm") or folder in self._mounts:
                self._add_overlay(folder, has_real_layer=False)
            self._split(folder)
        else:
            self._add_overlay(folder, has_real_layer=True)
            for point in beneath:
                self._cover_entry(point)

    def _split(self, folder: str) -> None:
        with contextlib.suppress(PermissionError):
            for name in os.listdir(folder):
                self._cover_entry(os.path.join(folder, name))

    def _cover_entry(self, path: str) -> None:
        mount = self._mounts.get(path)
        if self._is_hidden(path) or (mount and mount.kind.startswith(_MAY_BE_DEAD) and not self._is_needed(path)):
            if not self._is_hidden(path):  # only to look at it could hang
                self._make_folders(os.path.dirname(path))
                Path(self._layers.within("middle", path)).mkdir(exist_ok=True)
                self._read_only.append(path)
            return
        try:
            about = os.lstat(path)
        except (PermissionError, FileNotFoundError):
            return
        self._make_folders(os.path.dirname(path))
        middle = self._layers.within("middle", path)
        if stat.S_ISREG(about.st_mode) and about.st_size > _LARGEST_COPIED:
            Path(middle).touch()
            self._read_only.append(path)
        elif stat.S_IFMT(about.st_mode) in (stat.S_IFDIR, stat.S_IFREG, stat.S_IFLNK):
            copy_entry(path, middle, self._exact_modes)
        if path == "/dev":  # which is made anew, but for this
            if os.path.isdir("/dev/shm"):
                self._cover("/dev/shm")
        elif stat.S_ISDIR(about.st_mode) and path not in _NEVER_COVERED and os.access(path, os.X_OK):
            self._cover(path)

    def _make_folders(self, folder: str) -> str:
        """In the middle layer, each like the real one, whose attributes it will stand in for."""
        middle = self._layers.within("middle", folder)
        if not os.path.isdir(middle) or os.path.islink(middle):
            self._make_folders(os.path.dirname(folder))
            if os.path.lexists(middle):  # the mark that hid it
                os.unlink(middle)
            if os.path.isdir(folder) and not self._is_hidden(folder):
                copy_entry(folder, middle, self._exact_modes)
            else:
                os.mkdir(middle)
                self._hide_entries(folder, lambda name: True)
        return middle

    def _empty(self, folder: str) -> None:
        if os.path.realpath(folder) == folder:
            middle = self._make_folders(folder)
            self._hide_entries(folder, lambda name: self._is_hidden(f"{folder}/{name}"))
            is_top = self._layers.overlay_of(folder).point == folder
            os.chmod(self._layers.within("top", folder) if is_top else middle, 0o755 if folder == "/run" else 0o1777)

    def _hide_entries(self, folder: str, is_hidden: Callable[[str], bool]) -> None:
        if self._layers.overlay_of(folder).has_real_layer:
            middle = self._layers.within("middle", folder)
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                for name in filter(is_hidden, os.listdir(folder)):
                    with contextlib.suppress(FileExistsError):
                        os.mknod(f"{middle}/{name}", stat.S_IFCHR)

    def _furnish(self) -> None:
        os.chmod(self._make_folders(HOME), 0o700)
        for path in (self._plan.private, *self._plan.writable, *self._plan.needed[:1]):
            self._make_folders(path if os.path.isdir(path) else os.path.dirname(path))
        if self._plan.as_root:
            with open(f"{self._make_folders(os.path.realpath('/usr/bin'))}/sudo", "wb") as sudo:
                sudo.write(_SUDO)
                os.fchmod(sudo.fileno(), 0o755)
        if not self._knows_everybody:
            for path in _ALWAYS_IN_USE:
                self._make_folders(os.path.dirname(os.path.realpath(path)))
            if not self._plan.traced:
                self._own_usual_places()

    def _own_usual_places(self) -> None:
        """With no tracer to tell which paths a run will change, these must do."""
        for top in ("/etc", "/var", "/opt", "/srv", "/usr/local") if self._plan.as_root else ("/var/tmp",):
            for folder, folders, files in os.walk(top):
                middle = self._make_folders(folder)
                if top != "/etc" and folder.count("/") > 2:
                    folders.clear()
                for name in files if top == "/etc" else ():
                    with contextlib.suppress(OSError):
                        if not os.path.lexists(f"{middle}/{name}"):
                            copy_entry(f"{folder}/{name}", f"{middle}/{name}", self._exact_modes)

    def _lay(self, source: str, folder: str) -> None:
        for entry in os.scandir(source):
            path = os.path.join(folder, entry.name)
            if entry.is_dir(follow_symlinks=False):
                path = os.path.realpath(path)  # /var/run is /run, and /bin is /usr/bin
                is_new = not os.path.isdir(path) or self._is_hidden(path)
                middle = self._make_folders(path)
                if is_new:
                    os.chmod(middle, stat.S_IMODE(entry.stat().st_mode) | 0o700)
                self._lay(entry.path, path)
                continue
            middle = os.path.join(self._make_folders(folder), entry.name)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(middle)
            shutil.copy2(entry.path, middle, follow_symlinks=False)

    def _mount_all(self) -> None:
        layers, plan = self._layers, self._plan
        for overlay in self._overlays:
            if is_beneath(overlay.point, "/dev") and not os.path.exists(layers.merged("/dev/null")):
                self._make_devices()
            self._mount(overlay)
        if not os.path.exists(layers.merged("/dev/null")):
            self._make_devices()
        for path in (*self._read_only, *["/sys"] * os.path.ismount("/sys")):
            kernel.bind(path, layers.merged(path), recursive=True)
            kernel.restrict(layers.merged(path), READ_ONLY | NO_DEVICES)
        for path in plan.writable:
            kernel.bind(path, layers.merged(path), recursive=True)
        kernel.bind(plan.private, layers.merged(plan.private))

    def _mount(self, overlay: Overlay) -> None:
        """Descriptors name the layers, since a path may hold a colon or a comma."""
        paths = [self._layers.within(layer, overlay.point, overlay) for layer in ("top", "work", "middle")]
        descriptors = [os.open(path, os.O_PATH) for path in (*paths, *[overlay.point] * overlay.has_real_layer)]
        top, work, *lower = (f"/proc/self/fd/{descriptor}" for descriptor in descriptors)
        options = f"upperdir={top},workdir={work},lowerdir={':'.join(lower)},index=off,metacopy=off,"
        is_real_root = self._knows_everybody and not self._has_own_users
        target = self._layers.merged(overlay.point)
        try:
            kernel.mount(
                "overlay",
                target,
                "overlay",
                overlay.flags,
                options + ("redirect_dir=on" if is_real_root else "userxattr"),
            )
        except OSError:
            try:
                kernel.mount("overlay", target, "overlay", overlay.flags, options + "userxattr")  # root of a container
            except OSError:
                if overlay.point not in self._mounts or self._is_needed(overlay.point):
                    raise
                kernel.bind(overlay.point, target)  # a file system that cannot be a layer, such as FAT
                kernel.restrict(target, READ_ONLY | NO_DEVICES)
        for descriptor in descriptors:
            os.close(descriptor)

    def _make_devices(self) -> None:
        folder = self._layers.merged("/dev")
        kernel.mount("ftsh-devices", folder, "tmpfs", NO_SETUID, "mode=755")
        for name in filter(lambda name: os.path.exists(f"/dev/{name}"), _DEVICES):
            Path(folder, name).touch()
            kernel.bind(f"/dev/{name}", f"{folder}/{name}")
            kernel.restrict(f"{folder}/{name}", READ_ONLY)  # it can be written to, but its mode cannot be changed
        for name, target in _DEVICE_LINKS.items():
            os.symlink(target, f"{folder}/{name}")
        for name in ("pts", "shm"):
            os.mkdir(f"{folder}/{name}")
        kernel.mount("devpts", f"{folder}/pts", "devpts", NO_SETUID | NO_EXEC, "newinstance,ptmxmode=0666,mode=0620")


def _probe(proc: str) -> None:
    """A container may allow the mounts, and yet refuse a new /proc or another user namespace."""
    kernel.unshare(kernel.NEW_PIDS)
    if not (child := os.fork()):
        try:
            kernel.unshare(kernel.NEW_MOUNTS | kernel.NEW_NETWORK)
            kernel.mount("proc", proc, "proc")
            kernel.unshare(kernel.NEW_USER)
        except OSError as error:
            os._exit(error.errno or 1)
        os._exit(0)
    if code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
        raise OSError(code, os.strerror(code))
