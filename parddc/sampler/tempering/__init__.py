"""Runs ladders of tempered replicas, and estimates the marginal likelihood. Start reading at `ladder`."""
