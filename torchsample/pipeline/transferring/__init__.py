"""Transfer: the fields of one cloud, the source, interpolated at the points of another, the target.

``api.py`` has the public calls, and ``plan.py`` decides which fields move. ``dispatch.py`` cuts the
work, which ``estimate.py`` does in one piece and ``tiled.py`` in tiles, with the same result.

A target with no source within ``max_distance``, or none in its cloud of a stack, is called *far*,
and gets no data.
"""
