"""Whether a chain still works, and whether several have converged."""
