"""Presents sensitivity bounds."""
