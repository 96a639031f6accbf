"""Sweeps: configs, the result store, and runners."""
