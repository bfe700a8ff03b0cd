"""Computes the logit's standard errors and intervals. Start reading at `intervals`."""
