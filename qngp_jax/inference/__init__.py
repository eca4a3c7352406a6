"""What users call on a model with known parameters: thin fronts on the filters."""
