"""The options on fields, as the pipeline takes them."""

from argparse import Namespace
from typing import Any

from ..pipeline.fields.schema import Wishes
from ..pipeline.names import KINDS


def field_keywords(args: Namespace) -> dict[str, Any]:
    """Those that were given."""
    found = {name: getattr(args, name, None) for name in ("attribute", *KINDS)}
    found["nodata"] = dict(args.nodata or ())
    return {name: value for name, value in found.items() if value}


def wishes_of(args: Namespace) -> Wishes:
    given = field_keywords(args)
    kinds = {kind: given[kind] for kind in KINDS if kind in given}
    return Wishes(given.get("attribute", ()), kinds, given.get("nodata", {}))
