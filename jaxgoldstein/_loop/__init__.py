"""Algorithm 1, the one outer loop. Begin with `algorithm1.py`."""
