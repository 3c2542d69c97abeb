"""Tail probabilities: normal, Student's t, and the saddlepoint approximation (SPA)."""
