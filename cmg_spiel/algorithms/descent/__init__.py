"""What PGL and the baselines share: the game in JAX, their settings, and the loop of steps.

Only `settings` can be imported without JAX.
"""
