"""The PRISM language: text to syntax, syntax to a checked model, and that to a chain."""
