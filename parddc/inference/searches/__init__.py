"""Holds what the searches for likelihood sets and for sensitivity bounds share."""
