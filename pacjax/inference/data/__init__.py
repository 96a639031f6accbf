"""What a history of prices and demands says about Θ."""
