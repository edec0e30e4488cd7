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

# Minutes for each of SAMPLERS, at RATES. The first two are means over the four 8i clouds.
_UNIFORM = (0.008 / 60, 0.009 / 60, 0.009 / 60)
_GFPR = (0.10 / 60, 0.14 / 60, 0.16 / 60)
MINUTES = {
    "longdress": (
        _UNIFORM,
        _GFPR,
        (22.19, 18.72, 14.93),
        (9.00, 17.30, 21.91),
        (0.44, 0.38, 0.47),
        (10.41, 29.01, 40.46),
    ),
    "loot": (
        _UNIFORM,
        _GFPR,
        (19.90, 16.84, 13.98),
        (8.32, 15.80, 19.78),
        (0.40, 0.35, 0.43),
        (9.90, 28.23, 39.68),
    ),
}

# The dB gained and the percentage of the rate saved by sampling the chroma, for each sampler.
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


# Bits per point, Y-PSNR and YUV-PSNR, from the authors of Unicorn (NJUVISION/Unicorn,
# results/PCAC/csvfiles). G-PCC is their run of version 21 with RAHT.
MPEG = {
    ("longdress", "G-PCC"): (
        (0.208, 28.199, 29.627), (0.517, 31.604, 32.895), (1.183, 35.873, 36.932),
        (2.285, 40.428, 41.185),
    ),
    ("longdress", "Unicorn"): (
        (0.241, 29.865, 30.700), (0.342, 31.309, 31.998), (0.502, 32.814, 33.663),
        (0.648, 33.803, 34.554), (1.126, 37.478, 38.220), (1.480, 39.477, 39.982),
        (1.893, 41.323, 41.535),
    ),
    ("loot", "Unicorn"): (
        (0.042, 33.670, 36.974), (0.068, 35.181, 38.252), (0.114, 37.150, 40.003),
        (0.177, 39.089, 41.611), (0.250, 40.814, 43.085), (0.340, 42.139, 44.267),
        (0.448, 43.682, 45.619),
    ),
}  # fmt: skip
