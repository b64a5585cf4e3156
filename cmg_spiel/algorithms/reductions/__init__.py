"""Each makes a smaller or easier problem, and lifts its equilibrium back."""
