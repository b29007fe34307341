"""Rank-revealing sparse QR, for matrices that do not peel."""
