"""From what the lanes accumulated to estimates and their confidence intervals."""
