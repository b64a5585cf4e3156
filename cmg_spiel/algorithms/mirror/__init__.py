"""Policy mirror ascent on utilities with terms: `log policy += step * advantages`.

The advantages are those of the reward plus the terms' gradient, so a step costs one evaluation of
the policies. See Zhang, Koppel, Bedi, Szepesvari and Wang, "Variational policy gradient method for
reinforcement learning with general utilities", NeurIPS 2020, and Xiao, "On the convergence rates of
policy gradient methods", JMLR 23, 2022.
"""
