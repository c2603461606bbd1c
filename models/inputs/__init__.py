"""Reading the tables of a problem file: keys, units and the errors that name them."""
