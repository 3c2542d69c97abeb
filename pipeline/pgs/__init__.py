"""Polygenic scores: the whole-genome model and its weights."""
