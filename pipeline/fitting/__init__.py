"""The plans: what runs, and in which order."""
