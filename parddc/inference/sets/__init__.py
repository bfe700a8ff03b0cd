"""Finds credible sets for the identified set, and the exact identified set. Start reading at `stored`."""
