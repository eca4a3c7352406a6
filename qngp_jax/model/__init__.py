"""What a user writes, and the same traced into laws that the filters can run."""
