"""Maximum-likelihood fits: the optimiser driving the particle filter."""
