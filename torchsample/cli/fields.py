"""The options on fields and on reading, as the pipeline takes them."""

from argparse import Namespace
from typing import Any

from ..io.formats import checked_reading
from ..io.streams import Reading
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


def reading_keywords(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in Reading._fields}


def reading_options(args: Namespace) -> Reading:
    return checked_reading(**reading_keywords(args))
