"""The flags of `import` that only tables take."""

from typing import Annotated

from typer import Option

Long = Annotated[
    str | None,
    Option(metavar="CHANNEL,VALUE", help="A long table's columns of channel names and values."),
]
Factors = Annotated[
    str | None, Option(metavar="COLUMNS", help="Columns that are factors even if numbers.")
]
Levels = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=LEVELS", help="The order of levels: type=word,pseudo. May be repeated."),
]
Missing = Annotated[
    list[str] | None,
    Option(metavar="TEXT", help="One more spelling of a missing value. May be repeated."),
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help="A point or a comma, if the file leaves it in doubt.")
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The text's encoding, such as cp1250.")
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of an xlsx file.")]
