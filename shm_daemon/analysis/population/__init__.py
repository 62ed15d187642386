"""Priors learned from a population of specimens, cores or sister structures: the `fit` command."""
