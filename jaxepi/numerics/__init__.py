"""Linear algebra, root finding and derivative rules that know nothing of epidemics."""
