"""Radau collocation of any optimal control problem."""
