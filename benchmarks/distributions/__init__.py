"""Of the draws."""
