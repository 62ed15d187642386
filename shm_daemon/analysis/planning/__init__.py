"""Inspection and repair plans, by preposterior analysis of lives that are simulated from the posterior."""
