"""Compiles a hot loop with numba, which is slow to import: use this only in modules that need it."""

from shm_daemon.compiling import compiler

__all__ = ["compiler"]
