"""The same processing as the daemon's, over recorded files or a daemon's journal."""
