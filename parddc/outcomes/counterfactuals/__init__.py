"""Holds counterfactuals as users state them, and applies them to a model."""
