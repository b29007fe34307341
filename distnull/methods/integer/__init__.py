"""Proposes bases of whole numbers, in one process."""
