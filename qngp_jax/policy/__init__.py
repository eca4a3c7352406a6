"""Which filter, how many particles and which score."""
