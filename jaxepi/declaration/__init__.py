"""Models as users declare them, and the equations that follow from a declaration."""
