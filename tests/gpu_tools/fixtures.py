"""What the fixture ``gpu`` gives a test, on the pretend device and on a real one."""

import pytest
import torch

from torchsample._kernels import fallbacks
from torchsample._kernels.triton import launch


class PretendGpu:
    """The pretend device with compiled kernels. A process can make only one.

    Attributes:
        device: Where to put tensors.
        order: ``"forward"`` or ``"reversed"``, the order in which warps and programs run.
        seeks_races: False makes large launches quicker. Stray addresses are always sought.
        launches: A ``driver.Launched`` for each launch of a Triton kernel.
        compiled: A ``driver.Variant`` for each one that the process had not compiled before.
        operations: The name of each operation of torch on the device.
        waits: What made the host wait, each with the line that did it.
        downloads: The bytes of each copy to the host.
        uploads: The bytes of each copy from it.
    """

    def __init__(self):
        from . import driver, pretend

        self.device = pretend.install()
        self.driver = driver.install(self)
        self.launches = self.driver.launches
        self.compiled = self.driver.compiled
        self.operations = pretend.operations
        self.waits = pretend.waits
        self.downloads = pretend.downloads
        self.uploads = pretend.uploads
        self.reset()

    def clear(self):
        """Empty the logs."""
        copies = self.downloads, self.uploads
        for log in (self.launches, self.compiled, self.operations, self.waits, *copies):
            log.clear()

    def reset(self):
        self.order = "forward"
        self.seeks_races = True
        self.clear()


class RealGpu:
    """CUDA, where a test runs until it asks for a log, and then skips."""

    device = torch.device("cuda", 0)

    def clear(self):
        pass

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        pytest.skip(f"only --pretend-gpu has gpu.{name}")


def forget_fallbacks():
    """A fallback warns only once in a process, and a kernel that has failed is not tried again."""
    launch._failed.clear()
    fallbacks._reported.clear()
