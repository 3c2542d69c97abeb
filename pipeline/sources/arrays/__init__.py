"""Matrices in memory or on disk: numpy, scipy, dask, zarr and AnnData."""
