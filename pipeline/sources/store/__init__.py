"""sisnet's own zarr store."""
