"""Interpreting one column of a table, as numbers, labels, dates or periods."""
