"""Takes readings from the files that loggers deliver to a folder, each once."""
