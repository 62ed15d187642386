"""Streaming structural health monitoring. The Python interface is `shm_daemon.api`."""
