"""The indirect stage: Pontryagin's conditions derived from a problem, shooting and checks."""
