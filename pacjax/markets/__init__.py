"""Markets: demand, price sets, noise, the clairvoyant and generators."""
