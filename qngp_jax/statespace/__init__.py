"""State-space models, and the particle methods that filter, smooth and score them."""
