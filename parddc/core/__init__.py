"""Compiled kernels: special functions, Emax, linear solves, the likelihood and its gradient."""
