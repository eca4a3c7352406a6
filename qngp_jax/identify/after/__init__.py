"""What follows a fit: its states and checks, backtests, new data and comparisons."""
