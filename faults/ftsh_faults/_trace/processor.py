"""All that the tracer knows of the processor. Only x86-64 is described, because only that is tested."""

import os
import sys

IS_SUPPORTED = sys.platform == "linux" and os.uname().machine == "x86_64" and sys.maxsize > 1 << 32
AUDIT_ARCH = 0xC000003E
PAGE = 4096
RED_ZONE = 128  # bytes below the stack pointer that a function may be using
SYSCALL_LENGTH = 2

# Places in `struct user_regs_struct`.
REGISTER_COUNT = 27
RESULT, NUMBER, INSTRUCTION, CODE_SEGMENT, STACK = 10, 15, 16, 17, 19
ARGUMENTS = (14, 13, 12, 7, 9, 8)
NATIVE_CODE_SEGMENT = 0x33

# Offsets of two debug registers in `struct user`.
BREAKPOINT_ADDRESS, BREAKPOINT_CONTROL, BREAK_ON_EXECUTION = 848, 904, 1

# Offsets of the owner in `struct stat`, which the group follows.
STAT_INODE, STAT_OWNER = 8, 28

NUMBERS = {
    "read": 0, "write": 1, "open": 2, "stat": 4, "fstat": 5, "lstat": 6, "poll": 7, "ioctl": 16, "pread64": 17,
    "pwrite64": 18, "readv": 19, "writev": 20, "access": 21, "select": 23, "pause": 34, "nanosleep": 35,
    "getitimer": 36, "alarm": 37, "setitimer": 38, "sendfile": 40, "connect": 42, "accept": 43, "sendto": 44,
    "recvfrom": 45, "sendmsg": 46, "recvmsg": 47, "socketpair": 53, "setsockopt": 54, "clone": 56, "fork": 57,
    "vfork": 58, "execve": 59, "wait4": 61, "kill": 62, "fcntl": 72, "flock": 73, "fsync": 74, "fdatasync": 75,
    "truncate": 76, "ftruncate": 77, "chdir": 80, "fchdir": 81, "rename": 82, "mkdir": 83, "rmdir": 84,
    "creat": 85, "link": 86, "unlink": 87, "symlink": 88, "readlink": 89, "chmod": 90, "fchmod": 91,
    "chown": 92, "fchown": 93, "lchown": 94, "gettimeofday": 96, "setuid": 105, "setgid": 106, "setreuid": 113,
    "setregid": 114, "setgroups": 116, "setsid": 112, "setresuid": 117, "setresgid": 119, "rt_sigtimedwait": 128,
    "rt_sigsuspend": 130, "utime": 132, "mknod": 133, "statfs": 137, "prctl": 157, "setxattr": 188,
    "lsetxattr": 189, "removexattr": 197, "lremovexattr": 198, "tkill": 200, "time": 201, "futex": 202,
    "getdents64": 217, "restart_syscall": 219, "semtimedop": 220, "timer_create": 222, "timer_settime": 223,
    "timer_gettime": 224, "timer_delete": 226, "clock_gettime": 228, "clock_nanosleep": 230, "exit_group": 231,
    "epoll_wait": 232, "tgkill": 234, "utimes": 235, "waitid": 247, "openat": 257, "mkdirat": 258,
    "mknodat": 259, "fchownat": 260, "futimesat": 261, "newfstatat": 262, "unlinkat": 263, "renameat": 264,
    "linkat": 265, "symlinkat": 266, "readlinkat": 267, "fchmodat": 268, "faccessat": 269, "pselect6": 270,
    "ppoll": 271, "splice": 275, "utimensat": 280, "epoll_pwait": 281, "fallocate": 285, "timerfd_settime": 286,
    "accept4": 288, "preadv": 295, "pwritev": 296, "rt_tgsigqueueinfo": 297, "rt_sigqueueinfo": 129,
    "recvmmsg": 299, "renameat2": 316, "seccomp": 317, "getrandom": 318, "execveat": 322,
    "copy_file_range": 326, "preadv2": 327, "pwritev2": 328, "statx": 332, "pidfd_send_signal": 424,
    "io_uring_setup": 425, "clone3": 435, "openat2": 437, "pidfd_getfd": 438, "faccessat2": 439,
    "epoll_pwait2": 441, "pivot_root": 155, "fchmodat2": 452, "sched_setaffinity": 203, "sched_getaffinity": 204,
}  # fmt: skip
NAMES = {number: name for name, number in NUMBERS.items()}
