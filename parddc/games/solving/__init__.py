"""Finds a game's equilibria, and differentiates their likelihood."""
