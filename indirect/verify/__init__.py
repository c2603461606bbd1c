"""Tests of a finished trajectory that do not trust how it was found."""
