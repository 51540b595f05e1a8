"""Bounds and closed forms for the paper's models, in which packets arrive as renewal processes."""
