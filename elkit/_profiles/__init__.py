"""The profile likelihood of a quantity: its estimate, statistic and limits.

One text serves both fronts. On NumPy arrays it calls compiled kernels for the rows that need them,
and under a JAX trace it becomes part of the caller's program.
"""
