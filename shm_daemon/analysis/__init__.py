"""Offline second opinions. They share the model with the streaming filter, but none of its samplers."""
