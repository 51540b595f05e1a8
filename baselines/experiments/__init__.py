"""Comparisons, the paper's figures and the benchmark."""
