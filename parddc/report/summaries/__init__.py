"""Words a run's summary and its diagnosis."""
