"""Simulation: one episode, blocks of seeds, and their result."""
