"""Best responses under concave terms, with a proof of how good a response can be at most.

A search proposes a response, and nothing rests on its having succeeded: it also proposes an affine
function that lies above the terms everywhere. The best value under that is an ordinary decision
problem, which policy iteration solves exactly.
"""
