"""Certified null spaces of large sparse matrices."""
