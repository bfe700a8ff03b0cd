"""Stores transition matrices in the forms that suit their structure, and multiplies by them."""
