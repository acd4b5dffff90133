"""How a result reads: its summary, and the cautions in it."""
