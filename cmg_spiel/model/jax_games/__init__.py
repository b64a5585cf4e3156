"""Games whose rules are JAX functions, and whose states are held as arrays."""
