"""A study's results as one self-contained page, with CSV, JSON and PNG files beside it."""
