"""Layer 1: how a state moves. Knows nothing of cycles."""
