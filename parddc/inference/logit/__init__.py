"""Fits the dynamic logit by maximum likelihood, and gives its intervals. Start reading at `problem`."""
