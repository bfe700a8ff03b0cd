"""Writes tables and names as text, CSV, LaTeX, HTML and MAT."""
