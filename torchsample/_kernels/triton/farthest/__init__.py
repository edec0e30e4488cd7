"""Exact farthest-point sampling: in registers for small clouds, and in rounds for large ones."""
