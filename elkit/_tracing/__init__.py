"""A user's JAX function as a value, and what can be learnt by probing it."""
