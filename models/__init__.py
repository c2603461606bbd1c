"""What a problem is: the general statement, and one module for each physical system."""
