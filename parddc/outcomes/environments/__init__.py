"""Assembles the ordinary models that are solved for outcomes. Start reading at `environment`."""
