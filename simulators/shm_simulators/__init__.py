"""Synthetic structures with known truth, for `init`, `simulate` and `demo`."""
