"""Error kinds for what inspectors report. They work with any model: see `docs/inspections.md`."""
