"""A primal-dual Newton method, with a multiplier for each kink. Begin with `accelerator.py`."""
