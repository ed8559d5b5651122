"""The method of multipliers, with one for each kink. Begin with `accelerator.py`."""
