"""Scan blocks of predictors on Dask, keep the strongest, and gather them.

These modules are internal: use `sisnet.screen` and `sisnet.SureIndependenceScreening`.
"""
