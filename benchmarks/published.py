"""Figures by others: Sridhara et al. (arXiv 2410.01027), and G-PCC's reference encoder."""

RATES = (0.1, 0.25, 1 / 3)
SAMPLERS = ("uniform", "gfpr", "bs_gda", "avm", "rabs", "rags")

# PSNR_Y in dB for each of SAMPLERS, at RATES.
PSNR = {
    "longdress": (
        (26.16, 31.55, 34.03), (27.29, 30.20, 31.30), (28.59, 32.38, 32.19),
        (28.70, 32.12, 33.54), (28.38, 32.46, 34.29), (28.40, 32.55, 34.31),
    ),
    "loot": (
        (33.73, 40.20, 42.88), (34.75, 37.97, 39.13), (36.39, 40.84, 40.49),
        (36.44, 40.47, 42.03), (36.12, 40.92, 43.00), (36.18, 41.05, 43.04),
    ),
}  # fmt: skip

# Minutes; those of uniform and GFPR are means over the four 8i clouds.
_FAST = (0.008 / 60, 0.009 / 60, 0.009 / 60), (0.10 / 60, 0.14 / 60, 0.16 / 60)
MINUTES = {
    "longdress": (
        *_FAST,
        (22.19, 18.72, 14.93),
        (9.00, 17.30, 21.91),
        (0.44, 0.38, 0.47),
        (10.41, 29.01, 40.46),
    ),
    "loot": (
        *_FAST,
        (19.90, 16.84, 13.98),
        (8.32, 15.80, 19.78),
        (0.40, 0.35, 0.43),
        (9.90, 28.23, 39.68),
    ),
}

# dB gained and percent of the rate saved.
CODEC = {
    "longdress": {"paper": (0.64, 10.55), "uniform": (0.39, 4.04)},
    "loot": {"paper": (0.11, 2.81), "uniform": (0.12, 2.98)},
}

# Bits per point and PSNR_rgb of TMC13 v23.0-rc2 on longdress 1300 and loot 1200: lossless
# octree geometry, RAHT, QP 46 to 22 in steps of 6, chroma offset -1.
GPCC = {
    "longdress": ((0.075, 24.09), (0.218, 26.87), (0.539, 30.06), (1.233, 33.91), (2.449, 38.06)),
    "loot": ((0.013, 30.17), (0.037, 32.42), (0.104, 35.21), (0.254, 38.52), (0.547, 41.80)),
}
