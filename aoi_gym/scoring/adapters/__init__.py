"""Lets a function, a model, a torch module or a team of agents choose every lane's action."""
