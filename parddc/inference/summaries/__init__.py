"""Reads a run's draws, and computes what is reported of them. Start reading at `summary`."""
