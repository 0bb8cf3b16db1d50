"""Step 3: ways to iterate a stage map. Knows nothing of the method that made it."""
