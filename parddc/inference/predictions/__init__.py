"""Predicts choices and measurements from a fit, and scores fits against each other."""
