"""Timings and long studies. `python -m benchmarks` lists them."""
