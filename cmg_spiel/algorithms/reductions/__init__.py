"""Reductions: each makes a smaller or easier problem, and maps its equilibrium back."""
