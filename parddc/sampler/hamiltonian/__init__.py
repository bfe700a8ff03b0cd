"""Integrates the paths of Hamiltonian Monte Carlo, and learns their metric."""
