"""What a user writes: the model, its distributions and constraints, and the data."""
