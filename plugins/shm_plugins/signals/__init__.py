"""Evenly sampled signals: from blocks as they arrive to aligned windows."""
