"""Predictions from a fitted model, on any data."""
