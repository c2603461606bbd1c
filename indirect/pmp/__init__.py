"""Pontryagin's maximum principle: the control law, the Hamiltonian flow and its arcs."""
