"""Finds events that a run may have met too seldom, and widens its intervals for them."""
