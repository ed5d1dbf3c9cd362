"""Layer 6: model files and traces."""
