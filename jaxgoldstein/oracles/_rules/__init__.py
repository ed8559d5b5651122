"""How the tape treats each family of operations. `table.py` lists them."""
