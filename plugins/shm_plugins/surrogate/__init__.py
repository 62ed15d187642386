"""A model fitted to a table of runs from any program."""
