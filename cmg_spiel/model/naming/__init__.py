"""The names of states, actions and players, and what users mean by a label."""
