"""A model's parameters: their kinds, batches of their values, and the model at given values."""
