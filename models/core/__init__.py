"""What the solvers read: the optimal control problem, its Mayer form, trajectories and errors."""
