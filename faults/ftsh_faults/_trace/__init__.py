"""Seeing every program that a run starts, and the system calls that its faults need, with ptrace and seccomp."""
