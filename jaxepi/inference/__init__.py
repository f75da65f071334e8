"""Fitting models to data, with uncertainty."""
