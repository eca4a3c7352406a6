"""Of `fit` and its results."""
