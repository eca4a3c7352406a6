"""Models, data and peers that the benchmarks share."""
