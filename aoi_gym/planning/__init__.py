"""One step of look-ahead on learned values, which needs nothing of a system but its step.

- ``tables``: the value of a state, as a sum of small tables.
- ``pairs``: which pairs of numbers get one.
- ``same``: whether the sources may share their tables.
- ``choosing``: the action with the least cost plus value after it.
- ``planner``: how much of that a system can afford.
- ``learning``: how the tables are learned, and checked.
- ``slotted``: a slotted scenario, written as a ``System``.
"""
