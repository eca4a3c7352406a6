"""The parameters' posterior, by importance sampling on an unbiased likelihood."""
