"""The ways from first guesses to collocated local optima."""
