"""Layer 5: the verbs, with their checks, defaults and results."""
