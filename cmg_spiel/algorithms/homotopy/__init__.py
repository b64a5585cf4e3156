"""The logit path from a prior to an equilibrium.

`equations` and `term_equations` define the path, and `linear` solves its Newton systems. `stages`
follows it, `pseudo_transient` leaves it by damped steps, `newton` polishes, and `paths` restarts.
"""
