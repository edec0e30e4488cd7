"""The fields of a cloud: their kinds, their missing values, and how each is interpolated.

A *field* is a column of a cloud other than its positions. ``schema.py`` describes each one, with
the kind that ``kinds.py`` guesses or the user gives. A *group* is the fields that are handled
together: a colour, the components of a vector, or one field alone. A *gap* is a missing value
(``nodata.py``). The *signal* is all continuous fields as one matrix (``scaling.py``). A *stack*
is a table of several clouds (``stack.py``).
"""

from .schema import Field

__all__ = ["Field"]  # Pickles of release 0.2.0 look for it here.
