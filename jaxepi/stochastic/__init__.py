"""The random process of a declared model, on a given graph."""
