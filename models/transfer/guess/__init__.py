"""Estimates and first guesses of a transfer."""
