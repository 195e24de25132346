"""The flags of `import` that only tables take."""

from functools import partial
from typing import Annotated

from typer import Option

_option = partial(Option, rich_help_panel="Tables")

Long = Annotated[
    str | None,
    _option(metavar="CHANNEL,VALUE", help="A long table's columns of channel names and values."),
]
Factors = Annotated[
    str | None, _option(metavar="COLUMNS", help="Columns that are factors even if numbers.")
]
Missing = Annotated[
    list[str] | None,
    _option(metavar="TEXT", help="One more spelling of a missing value. May be repeated."),
]
Decimal = Annotated[
    str | None, _option(metavar="MARK", help="A point or a comma, if the file leaves it in doubt.")
]
Encoding = Annotated[
    str | None, _option(metavar="NAME", help="The text's encoding, such as cp1250.")
]
Sheet = Annotated[str | None, _option(metavar="NAME", help="The sheet of an xlsx file.")]
