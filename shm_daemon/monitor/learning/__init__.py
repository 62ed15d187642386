"""From a model's expressions and readings to its posterior. Nothing here judges a limit."""
