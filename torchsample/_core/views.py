"""NumPy's view of a tensor."""

from typing import Any

from numpy.typing import NDArray
from torch import Tensor
from torch.utils.dlpack import from_dlpack, to_dlpack


def view_as_array(tensor: Tensor) -> NDArray[Any]:
    """Return the memory of a CPU tensor, for the length of a call.

    ``Tensor.numpy`` would forbid the caller for good to resize the tensor.
    """
    return from_dlpack(to_dlpack(tensor.resolve_neg())).numpy()
