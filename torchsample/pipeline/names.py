"""The names of the methods and the kinds. The command line reads them before it loads torch."""

PAPER_METHODS = ("rags", "rabs", "uniform", "gfpr", "avm", "bs_gda")
METHODS = ("coverage", "adaptive", "fps", "random", *PAPER_METHODS)
FPS_3NN = "fps+3nn"
THINNING_METHODS = ("coverage", "fps", "random")
KINDS = ("categorical", "continuous", "time", "direction", "rotation")
