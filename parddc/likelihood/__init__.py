"""Solves the Bellman equation, and computes the log-likelihood and its gradient.

`solver` is the way in from Python. `observations` lays out the data, `compiled` builds a `Likelihood` for a
model, and `problem` evaluates it. Gradients come by reverse-mode differentiation: `d_x` is the derivative of
the log-likelihood in x, `adjoint` is that in Emax, and a *flow* is that in a cell's payoff.
"""
