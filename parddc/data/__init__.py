"""Observed choices: how they are read, checked against a model, and kept."""
