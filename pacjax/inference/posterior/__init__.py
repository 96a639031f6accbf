"""The posterior for a fixed history."""
