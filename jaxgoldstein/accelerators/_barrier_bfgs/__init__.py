"""BFGS on a primal-dual log barrier. Begin with `accelerator.py`."""
