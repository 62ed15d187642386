"""Derived channels and triggers: what is worked out from the readings before any model sees them."""
