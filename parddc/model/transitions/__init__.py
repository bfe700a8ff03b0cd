"""Transition matrices: their checks, their Dirichlet prior, and how a counterfactual changes estimated
ones.
"""
