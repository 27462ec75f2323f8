"""Assigning rows to cells: the interface to rows, its back ends, and their kernels."""
