"""Solving one problem for many values of its keys, on the workers of a dask scheduler."""
