"""One structure: records in, assessments and alerts out. No clock, socket or file."""
