"""``aoi-gym benchmark``: the suites, running them, and the leaderboard."""
