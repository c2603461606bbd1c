"""Multiple shooting for the boundary-value problem of any optimal control problem."""
