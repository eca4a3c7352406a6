"""Maximum-likelihood fits, on any estimator of the likelihood and its score."""
