"""The Numba loops of the search for a JAX game's states."""
