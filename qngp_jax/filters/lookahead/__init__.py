"""A particle filter whose draws are steered by all the observations to come."""
