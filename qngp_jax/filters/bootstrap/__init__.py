"""The bootstrap filter: its pass through time, its scores and its smoother."""
