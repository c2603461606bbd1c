"""The direct stage: Radau collocation, orbit averaging, NLP back ends and costate estimates."""
