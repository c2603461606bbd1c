"""Random transfers, solved as a user would and audited apart."""
