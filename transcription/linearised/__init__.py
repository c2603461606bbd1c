"""Successive linearisation: a direct method for a path that stays near a coast or near a known plan."""
