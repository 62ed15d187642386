"""The filter for what cannot be kept exact: it folds the past into a mixture, and checks the folds."""
