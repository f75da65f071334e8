"""Reproduction numbers, equilibria, thresholds and their derivatives."""
