"""The order in which a problem is attempted. `plan` lists every step."""
