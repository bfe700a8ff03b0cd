"""Expressions of parameters that enter a model nonlinearly, and the tape that evaluates them."""
