"""Policies, one family a file."""
