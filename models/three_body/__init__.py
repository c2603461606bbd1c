"""The circular restricted three-body problem, from an orbit about one body to the neighbourhood of the other."""
