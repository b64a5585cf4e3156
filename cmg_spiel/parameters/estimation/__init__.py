"""`fit`: maximum likelihood from observed play."""
