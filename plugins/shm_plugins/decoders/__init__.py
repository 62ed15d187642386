"""Decoders of the payloads that gateways send."""
