"""How the system moves: compiled dynamics over a batch of lanes. It knows nothing of Gymnasium."""
