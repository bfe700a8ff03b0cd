"""Chooses the normalisation and the priors that the user has not stated. Start reading at `target`."""
