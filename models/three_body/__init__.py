"""The circular restricted three-body problem, with periodic orbits and spirals at its ends."""
