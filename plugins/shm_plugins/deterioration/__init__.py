"""Models of slow damage. Their default priors are illustrative: see `docs/deterioration.md`."""
