"""The machine: its cores, and code compiled for it."""
