"""What a trace of the model shows: linearity, ranges and jumps."""
