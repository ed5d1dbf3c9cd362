"""Layer 4: lanes in lockstep, and the host loop around them. Knows no estimator."""
