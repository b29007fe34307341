"""Symmetric operators that share the null space of A, and the filters built on them."""
