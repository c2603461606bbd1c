"""Finite-thrust trajectory optimization with checked results."""
