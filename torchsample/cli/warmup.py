"""The command ``warmup``."""

from argparse import Namespace

from .. import _warmup
from .terminal import show


def warmup(args: Namespace) -> None:
    _warmup.warmup(processes=args.processes)
    show("the kernels are compiled")
