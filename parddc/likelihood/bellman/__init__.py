"""Solves the Bellman equation and its adjoint, for an infinite or a finite horizon."""
