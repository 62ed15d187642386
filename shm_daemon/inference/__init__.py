"""Bayesian filtering: arrays in, arrays out. Points are (coordinates, particles) throughout."""
