"""Plans, and the engine that runs their steps in shared passes. It knows no statistics."""
