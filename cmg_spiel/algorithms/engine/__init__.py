"""The first-order methods and their parts, written once on a game's `Operator`.

Each is array code in the sense of `base.backend`: it serves tables, classes and populations, in
NumPy or compiled on a JAX device.
"""
