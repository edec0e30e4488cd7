"""From a cloud to its samples, to their file, and back to the cloud.

``api.py`` has the public calls, and ``jobs.py`` their work. ``select.py`` picks the samples of one
cloud or tile, and ``rebuild.py`` rebuilds it from them, with the blend of ``weights.py``.
``tiled.py`` runs both over tiles. ``record.py``, ``writer.py`` and ``reader.py`` hold and store the
result.
"""

from .record import Samples

__all__ = ["Samples"]  # Pickles of release 0.2.0 look for it here.
