"""The paper's experiments, each run as `python -m cmg_spiel.examples.NAME`.

The paper is Gemp, Haupt, Marris, Liu and Piliouras, "Convex Markov Games: A New Frontier for
Multi-Agent Reinforcement Learning", ICML 2025. Copy a file to start work of your own.
"""
