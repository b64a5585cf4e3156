"""`follow`: an equilibrium traced over a range of one parameter."""
