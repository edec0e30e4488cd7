"""Numbers that more than one back end or layer has to agree on."""

DEFAULT_RATIO = 0.25
MAX_POINTS = 2**31 - 1  # Rows are stored as int32.
MAX_COORDINATE = 1e150  # Squared distances stay finite in float64.
MIN_WIDTH = 1e-150  # The product of two reciprocals stays finite.
MIN_DEGREE = 1e-290  # At or below this, a point counts as isolated.
MIN_EXTENT = 1e-290  # Points in a smaller box count as coincident.
MIN_DIVISOR = 1e-300
WEIGHT_OFFSET = 1e-6  # Added to each directed adaptive weight.
WIDTH_FLOOR = 1e-9  # Times the geometric mean of the cloud's positive widths.
ORDER1_WEIGHT = 0.1  # Order 2 penalises L D^-1 L + ORDER1_WEIGHT L.
# An edge below this share of a point's degree cannot move that point in floating point.
WEAK_EDGE = 1e-12
# By bytes per number: a degree below this share of the cloud's largest counts as zero.
WEAK_DEGREE = {4: 1e-20, 8: 1e-150}
# The bits of an edge's direction: its row chose its column, or its column chose its row.
OUTGOING, INCOMING = 1, 2
CELL_HOPS = 2  # How far from a sample the points lie that can draw it to their centre.
# Added to the key of a local maximum of the gain: 3 in the exponent, so it counts eightfold.
PEAK_BONUS = 3 << 54
PULL = 0.75  # How far a new sample moves a neighbour, over the share of their edge.
# Within this share of the mean distance to its sources, a target fades to the nearest one's value.
# Without that, the nugget of kriging would make the result jump at a source.
FADE_RADIUS = 0.01
MIN_SQUARED_DISTANCE = 1e-16  # Of inverse-distance weights, as in PyG.
