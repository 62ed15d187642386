"""When each row was recorded: which columns say so, in which order, from which epoch and in which zone."""
