"""The optimiser for many parameters: linear in their number, and leaf by leaf, so it shards."""
