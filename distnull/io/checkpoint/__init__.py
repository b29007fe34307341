"""Checkpoint folders. docs/checkpoints.md describes their format."""

from distnull.io.checkpoint.store import Checkpoint, stored_rcond

__all__ = ["Checkpoint", "stored_rcond"]
