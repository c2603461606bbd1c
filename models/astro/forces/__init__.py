"""Accelerations besides thrust and the central mass, and the bodies that cause them."""
