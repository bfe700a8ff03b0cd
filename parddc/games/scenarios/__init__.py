"""Builds a game's counterfactuals, and follows an equilibrium into them."""
