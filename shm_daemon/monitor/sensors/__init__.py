"""Sensor health: keeps the readings of faulty sensors away from the models."""
