"""The logit path from a prior to an equilibrium.

`equations` and `term_equations` define the path, and `linear` solves its Newton systems. The step
rules are `cooling`, `pseudo_transient` and `newton`, beside the tracker's steps in arclength.
`stages` puts them in order, and `paths` restarts.
"""
