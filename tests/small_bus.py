"""The small posterior that tests of real processes sample. Each adds its own [sampler] table."""

SMALL_BUS = """
[model]
builtin = "rust"
states = 12
discount = 0.9

[data.population]
per_state = 20
theta = [3.0, -0.2]
"""
