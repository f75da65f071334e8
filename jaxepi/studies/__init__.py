"""Study files: reading one, checking it, and doing the work that it asks for."""
