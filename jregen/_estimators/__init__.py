"""Layer 3: a table in, a number out. Knows nothing of simulation."""
