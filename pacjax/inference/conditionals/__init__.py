"""The Gaussian distribution of Θ given a prior's structure, and draws from its posterior."""
