"""Taking a run into a sandbox that has been built.

The job's process stays outside, and waits. Its child is the first process of new pid, IPC and network
namespaces, and becomes the supervisor. The program gets one more user namespace, in which the mounts are
locked and the supervisor is out of reach. So root inside has no power over the machine.
"""

import contextlib
import os
import signal
import stat
from dataclasses import dataclass

import ftsh_faults._sandbox.kernel as kernel
from ftsh._internal import die_with_parent, libc
from ftsh_faults._sandbox.layers import Layers, Overlay

_NO_NEW_PRIVILEGES = 38


@dataclass(frozen=True)
class SandboxEntry:
    namespaces: tuple[str, ...]  # paths under /proc to the testbed's descriptors, the user namespace first
    base: str
    overlays: tuple[Overlay, ...]
    ids: tuple[int, int]  # the user and group that the program is
    knows_everybody: bool
    network: bool

    def enter(self) -> Layers:
        """Returns only in the first process inside."""
        folder = os.getcwd()
        for descriptor in [os.open(path, os.O_RDONLY) for path in self.namespaces]:
            kernel.join(descriptor)
            os.close(descriptor)
        kernel.unshare(kernel.NEW_PIDS | kernel.NEW_IPC | kernel.NEW_NETWORK * (not self.network))
        if first := os.fork():
            os.closerange(0, 3)
            os._exit(bool(os.waitpid(first, 0)[1]))
        die_with_parent(signal.SIGKILL)
        kernel.unshare(kernel.NEW_MOUNTS)
        if not self.network:
            kernel.start_loopback()
        layers = Layers(f"/proc/self/fd/{os.open(self.base, os.O_PATH)}", self.overlays)
        _mount_proc(f"{self.base}/root/proc")
        kernel.make_root(f"{self.base}/root")
        if stat.S_ISCHR(os.fstat(0).st_mode):  # /dev/stdin would lead to the machine's own device
            with open(os.devnull) as null:
                os.dup2(null.fileno(), 0)
        os.chdir(folder)
        return layers

    def leave_powers_behind(self) -> None:
        """In the program's process. `grant_ids` must follow."""
        kernel.unshare(kernel.NEW_USER | kernel.NEW_MOUNTS | kernel.NEW_HOST_NAME)

    def grant_ids(self, pid: int) -> None:
        if self.knows_everybody:
            users, groups = (
                "\n".join(f"{id_} {id_} {n}" for id_, n in kernel.own_ids(kind)) for kind in ("uid", "gid")
            )
        else:
            users, groups = f"{self.ids[0]} {os.geteuid()} 1", f"{self.ids[1]} {os.getegid()} 1"
        kernel.write_id_maps(pid, users, groups, may_set_groups=self.knows_everybody)

    def settle_in(self) -> None:
        """In the program's process, once it has its ids."""
        if self.ids[0]:
            kernel.drop_capabilities()
            libc.prctl(_NO_NEW_PRIVILEGES, 1, 0, 0, 0)


def _mount_proc(folder: str) -> None:
    """All but the processes' own folders belongs to the machine, and the real root owns it."""
    kernel.mount("proc", folder, "proc", kernel.NO_SETUID | kernel.NO_DEVICES | kernel.NO_EXEC)
    if os.stat(folder).st_uid != os.geteuid():
        return
    for entry in os.scandir(folder):
        if not (entry.name.isdigit() or entry.is_symlink()):
            with contextlib.suppress(FileNotFoundError):
                kernel.bind(entry.path, entry.path)
                kernel.restrict(entry.path, kernel.READ_ONLY)
