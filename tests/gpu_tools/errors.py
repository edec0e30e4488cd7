"""The emulator's errors. Neither is an ``Exception``, which would make the package fall back."""


class KernelFault(BaseException):
    """A kernel has done something that a GPU would punish, at once or now and then."""


class UnknownPtx(BaseException):
    """The emulator has not been taught this part of PTX."""
