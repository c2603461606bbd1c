"""Paths from an easier problem to the true one: homotopy and proximal descent."""
