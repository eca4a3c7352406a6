"""A Gaussian process over the Hessian, observed through differences of noisy gradients."""
