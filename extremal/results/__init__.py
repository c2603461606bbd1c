"""Candidate solutions, their verification, and what a user sees of them."""
