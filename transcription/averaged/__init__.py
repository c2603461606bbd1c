"""Collocation of the orbit-averaged problem, for a phase with a fast angle."""
