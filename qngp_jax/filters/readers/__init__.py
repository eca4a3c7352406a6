"""Bands, residuals and forecasts, each written once for every filter."""
