"""Astrodynamics that any model may use: bodies, elements, forces, ephemerides and propulsion."""
