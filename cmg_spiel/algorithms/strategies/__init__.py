"""The ways towards an equilibrium, one to a file. `plans` says when each takes turns."""
