"""Feedback laws, flown through the exact dynamics."""
