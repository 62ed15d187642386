"""The daemon: intake, workers, HTTP, metrics and notifications."""
