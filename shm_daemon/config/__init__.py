"""The structure file: its keys, expressions and units."""
