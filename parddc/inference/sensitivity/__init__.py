"""Bounds a quantity over all shocks within a distance of the logit's. Start reading at `curve`."""
