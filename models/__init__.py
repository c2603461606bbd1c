"""What a problem is: the optimal control problem, and one folder for each physical system."""
