"""Stores what a run estimates: its model, data, prior and questions. Start reading at `archive`."""
