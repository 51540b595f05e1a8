"""``aoi-gym map``: pictures of what a policy does in each state."""
