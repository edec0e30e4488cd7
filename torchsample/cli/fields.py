"""The options on fields, as the pipeline takes them."""

from argparse import Namespace
from typing import Any

from ..pipeline.fields.schema import FieldOptions
from ..pipeline.names import KINDS
from ..pipeline.options import checked_field_options


def field_keywords(args: Namespace) -> dict[str, Any]:
    """Return the options on fields that were given, as keywords for ``torchsample.pipeline``."""
    keywords = {name: getattr(args, name, None) for name in ("attribute", *KINDS)}
    keywords["nodata"] = dict(args.nodata or ())
    return {name: value for name, value in keywords.items() if value}


def field_options(args: Namespace) -> FieldOptions:
    return checked_field_options(**field_keywords(args))
