"""Finds the smallest singular values above the null space, and their vectors."""
