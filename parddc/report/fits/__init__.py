"""Presents logit fits, predictions and comparisons of fits."""
