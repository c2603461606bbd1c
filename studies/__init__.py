"""Shipped problems, reproductions of the papers, the random campaign and the benchmark."""
