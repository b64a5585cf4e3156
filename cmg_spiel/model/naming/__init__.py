"""The names of states, actions and players, and the matching of users' labels to them."""
