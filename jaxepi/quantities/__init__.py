"""Numbers, parameters, functions and schedules: what a declaration is filled in with."""
