"""BGEN, and its .sample file."""
