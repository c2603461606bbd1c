"""Motion about a circular orbit, in Hill's frame."""
