"""The built-in plugins. They use only `shm_daemon.plugin`, as anyone's would."""
