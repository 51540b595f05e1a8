"""``aoi-gym reproduce``: the paper's figures."""
