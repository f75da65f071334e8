"""A model at many parameter values: on every device, into a store, or on a cluster."""
