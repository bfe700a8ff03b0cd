"""Specifications, data files, the Zarr store and checkpoints."""
