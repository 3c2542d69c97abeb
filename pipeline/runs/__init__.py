"""Where a run happens and what survives it: clusters, memory, locks and saved work."""
