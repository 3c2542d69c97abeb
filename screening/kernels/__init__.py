"""Compiled work on a block's values: in plain numba, and in vector code (`simd_*`)."""
