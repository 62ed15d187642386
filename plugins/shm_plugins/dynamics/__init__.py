"""Linear structures: their modes, their response to shaking, and what measurements say of them."""
