"""A game as a linear operator that depends on the policy, in NumPy or on a JAX device.

A *node* is a state as one player sees it, or a class of those that are alike. So a game is one
decision problem on `N` nodes, against rivals who play the same `[A, N]` policy at their nodes.
Nodes are the last axis of every array, and a node's legal actions come first among the `A`.

A *stream* is a number that each step pays: the reward, and then the cost behind each price.
"""
