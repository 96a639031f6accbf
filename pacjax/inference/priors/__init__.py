"""Priors on Θ, one family a file."""
