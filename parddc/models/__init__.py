"""Models, shock distributions, simulation and the built-in models."""
