"""Standard models that serve as examples, tests and benchmarks. They are built as a user would."""
