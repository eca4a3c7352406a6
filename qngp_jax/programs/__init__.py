"""JAX programs: tracing, reading, compiling and keeping them."""
