"""File formats, one a module. `lines` and `header` serve those that are text."""
