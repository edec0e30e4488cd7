"""Filling: estimates for the gaps of a cloud's fields, from the values that it has.

``api.py`` has the public calls. ``estimate.py`` fills each field by itself, and ``reconcile.py``
then makes the categories of a point fit each other.
"""
