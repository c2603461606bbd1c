"""The indirect stage: Pontryagin's conditions derived from a statement, shooting and checks."""
