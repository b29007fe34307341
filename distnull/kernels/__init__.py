"""Compiled sparse x panel products. A panel is a tall row-major array of a few vectors."""
