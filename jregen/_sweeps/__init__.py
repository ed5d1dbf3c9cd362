"""Layer 7: sweeps, their storage and their reports."""
