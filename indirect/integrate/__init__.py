"""Integrators for differential equations with events."""
