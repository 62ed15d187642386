"""From a snapshot of a posterior to probabilities and alerts. Nothing here changes a posterior."""
