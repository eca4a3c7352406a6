"""Of the filters and their scores."""
