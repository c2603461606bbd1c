"""Dynamics that the user states."""
