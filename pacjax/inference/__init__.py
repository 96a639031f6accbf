"""Inference: sufficient statistics, priors, samplers and the Gibbs posterior."""
