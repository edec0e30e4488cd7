"""Thinning: a plain subset of a cloud.

``api.py`` has the public calls. ``rows.py`` decides how to cut the work, ``pick.py`` picks in one
piece, and ``tiled.py`` picks tile by tile.
"""
