"""Pricing: confidence radii and bounds, the optimistic step, and policies."""
