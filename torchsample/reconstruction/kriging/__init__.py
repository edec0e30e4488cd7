"""Interpolation from each target's nearest sources: kriging, splines and inverse distances.

``upsampling.py`` has the public calls. ``tables.py`` finds the sources and their weights,
``derivatives.py`` ties those to the positions, and ``levels.py`` chooses among the splines.
"""

from .derivatives import tie_to_positions as tie_to_positions
from .tables import NO_SOURCE as NO_SOURCE
from .tables import VARIOGRAMS as VARIOGRAMS
from .tables import Clouds as Clouds
from .tables import local_interpolation as local_interpolation
from .upsampling import check_upsampling as check_upsampling
from .upsampling import checked_clouds as checked_clouds
from .upsampling import upsample as upsample
from .upsampling import upsample_clouds as upsample_clouds
from .upsampling import upsampling_weights as upsampling_weights
