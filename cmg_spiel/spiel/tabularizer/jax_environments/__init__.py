"""Builds the exact tables of an environment of JaxMARL, gymnax or Pgx, from its JAX trace."""
