"""Learns how a structure normally behaves, and tells when it no longer does."""
