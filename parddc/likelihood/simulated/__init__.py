"""Draws panels from a solved model."""
