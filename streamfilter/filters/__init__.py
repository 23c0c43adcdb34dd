"""Online filters: each is one kernel, written against the density interface and specialised by numba."""
