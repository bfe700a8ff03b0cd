"""Solves a policy's linear system, by one method for each structure of the transitions."""
