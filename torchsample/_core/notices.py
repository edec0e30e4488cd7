"""Warnings that must not be missed."""

import inspect
import warnings


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped short of its tolerance, so its values or gradients may be wrong.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)
    """


ConvergenceWarning.__module__ = "torchsample"


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Warn each time, at the line that called into this package or into torch.

    ``warnings.warn`` would name a line inside the dispatcher, and only once.
    """
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__", ""))
        if frame.f_back is None or module.partition(".")[0] not in ("torch", "torchsample"):
            warnings.warn_explicit(
                message, category, frame.f_code.co_filename, frame.f_lineno, module
            )
            return
        frame = frame.f_back
