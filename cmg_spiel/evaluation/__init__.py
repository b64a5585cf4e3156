"""The exact evaluator, which alone may call a profile converged. It imports no solver.

Under concave terms, a search proposes a best response together with an affine function that lies
above the terms everywhere. Maximizing under that function is an ordinary MDP, which policy
iteration solves exactly. So the upper bound on a gain holds whether or not the search succeeded.
"""
