"""Flights between bodies that go round the Sun: by date, with flybys and stays."""
