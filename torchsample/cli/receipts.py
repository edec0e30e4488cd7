"""The receipt of each output of a sequence, by which a rerun knows that it is finished.

A receipt has the name of its output, and lies in the hidden folder ``.torchsample`` beside it. It
holds checksums of the contents of the inputs, of the options, and of the output.
"""

import hashlib
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

from ..io.streams import atomic, open_input
from ..io.sweeps import find_labels

# These say which files a command takes and where it runs, and change none of their bytes.
_NO_SETTINGS = ("input", "inputs", "geometry", "output", "format", "scheduler", "force")
_PERMISSIONS = ("allow_loss", "allow_mixing")


def _checksum(path: Path) -> str:
    digest = hashlib.sha256()
    with open_input(path) as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def _place(output: Path) -> Path:
    return output.parent / ".torchsample" / output.name


def describe_job(inputs: Iterable[Path], args: Namespace) -> str:
    """Return the part of a receipt that is known before the job runs."""
    paths = list(inputs)
    labels = (find_labels(path) for path in paths if path.suffix.lower() == ".bin")
    ignored = _NO_SETTINGS + _PERMISSIONS
    given = sorted((n, v) for n, v in vars(args).items() if n not in ignored and v is not None)
    lines = [*map(_checksum, [*paths, *filter(None, labels)]), ascii(given)]
    return "".join(f"{line}\n" for line in lines)


def write_receipt(output: Path, job: str) -> None:
    _place(output).parent.mkdir(exist_ok=True)
    with atomic(_place(output)) as file:
        file.write((job + _checksum(output)).encode())


def is_finished(inputs: Iterable[Path], output: Path, args: Namespace) -> bool:
    """Tell whether ``output`` is, unchanged, what these inputs gave with these options."""
    if not all(path.is_file() for path in (*inputs, output, _place(output))):
        return False
    return _place(output).read_bytes() == (describe_job(inputs, args) + _checksum(output)).encode()
