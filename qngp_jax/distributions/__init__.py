"""Densities and draws."""
