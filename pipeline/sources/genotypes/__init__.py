"""Genotypes that come as plain numbers: their map, their ploidy, and how they are coded."""
