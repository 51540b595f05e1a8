"""The paper's policies, the usual rules, and our own: short NumPy code that solves nothing."""
