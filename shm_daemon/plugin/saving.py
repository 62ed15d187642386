"""Turns a plugin's state, declared as dataclasses, into what `state` returns, and back."""

from shm_daemon.codec import decode, encode

__all__ = ["decode", "encode"]
