"""Read a model: the stages of a rule, and what its traced equations do."""
