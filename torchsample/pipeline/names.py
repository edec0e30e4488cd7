"""The names of the methods. The command line reads them before it imports anything."""

PAPER_METHODS = ("rags", "rabs", "uniform", "gfpr", "avm", "bs_gda")
METHODS = ("coverage", "adaptive", "fps", "random", *PAPER_METHODS)
FPS_3NN = "fps+3nn"
