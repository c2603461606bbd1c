"""Block-sparse nonlinear programs, and the routes to IPOPT."""
