"""Path following from a prior to an equilibrium.

`equations` and `term_equations` say what the path is, `elimination` and `reduced` solve its
linearization, `tracker` walks along it, and `solver` turns walks into answers.
"""
