"""Checks of a study: what in its samples could make loci that are not there, and the cures."""
