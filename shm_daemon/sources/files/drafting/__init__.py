"""Drafts a structure file for a recording, by reading it just as a replay would."""
