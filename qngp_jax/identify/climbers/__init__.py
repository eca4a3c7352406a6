"""Optimisers as frozen values: each takes one evaluation and returns its successor."""
