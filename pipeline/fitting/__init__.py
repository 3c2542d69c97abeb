"""The screen, gather and solve loop. `engine` runs it; the other modules plan it."""
