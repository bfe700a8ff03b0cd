"""Computes with the Markov chain that choice probabilities induce on the states."""
