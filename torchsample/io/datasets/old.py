"""Opening the datasets that releases up to 0.3.0 cached through ``to_data()``.

Their pickles also name ``FieldData``, ``Mesh``, ``Lists`` and ``Stored``, which therefore keep
their modules and their attributes. The tests have such datasets.
"""

from typing import Any


class _Opaque:
    """The ``file_metadata`` of such a ``Data``. Pickles look for this class in ``cloud.py``."""

    content: dict[str, Any]

    def migrate(self, checksum: Any) -> dict[str, Any]:
        """Return the content in today's form. ``checksum`` digests a tensor of positions."""
        metadata = dict(self.content)
        if "mesh_pos" in metadata:
            metadata["mesh_pos"] = checksum(metadata["mesh_pos"])
        changed = metadata.get("changed_fields", {})
        metadata["changed_fields"] = {
            key: (name, str(dtype)) for key, (name, dtype) in changed.items()
        }
        return metadata
