"""A record's way from its health check to the features and models."""
