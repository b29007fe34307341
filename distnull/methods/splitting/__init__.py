"""Splits vectors into their parts in a null space and in a range, which solves and projects."""
