"""Validates, hashes and differentiates the JAX functions of `Custom` terms."""
