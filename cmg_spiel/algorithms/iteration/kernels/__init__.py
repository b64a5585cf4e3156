"""The compiled parts. Importing them imports Numba.

They use plain loops, which Numba compiles several times as fast as array expressions.
"""
