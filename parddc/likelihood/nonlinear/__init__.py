"""Evaluates and differentiates the parameters that enter a model nonlinearly."""
