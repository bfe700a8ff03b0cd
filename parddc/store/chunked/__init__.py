"""Reads and writes the Zarr store of draws. Start reading at `draws`."""
