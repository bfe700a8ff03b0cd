"""Priors, moves, adaptation and the ladder. No MPI and no files."""
