"""The bound ``groups``: small groups of sources are solved alone, and prices tie them together.

The manual's page on bounds has the proof. The files are:

- ``group``: what a group's process is, and what makes them.
- ``separate`` and ``claim``: groups from a system's own step, and the search for a counterexample.
- ``products``: groups of independent sources.
- ``constraints``: the prices, and the bound that they give.
- ``plan``: which groups to try, and what is kept on disk.
"""
