"""Compiles a user's ``System``, checks it against plain Python, and steps it."""
