"""Genes: where they are, their sets of rare variants, and the tests of those sets."""
