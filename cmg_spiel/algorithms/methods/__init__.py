"""The methods that search for an equilibrium, one to a file. `schedule` says when each runs."""
