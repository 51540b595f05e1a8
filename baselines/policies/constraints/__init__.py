"""Holds a policy to a scenario's limits, by virtual queues."""
