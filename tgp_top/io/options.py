"""What a caller may state about a file, so that it need not be detected."""

from dataclasses import dataclass

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMALS = {"point": ".", "comma": ","}
GRAPH_KINDS = ("edges", "matrix", "features")
TUPLE_KINDS = ("table", "matrix")
MISSING = ("add", "skip", "error")


@dataclass(frozen=True)
class Options:
    """`None` means: detect it. `read_graph` documents the fields."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for field, names in (("delimiter", DELIMITERS), ("decimal", DECIMALS)):
            value = getattr(self, field)
            if value not in names.values():
                check_choice(field, value, tuple(names))
                object.__setattr__(self, field, names.get(value))
        if self.header is not None and not isinstance(self.header, bool):
            raise TypeError(f"header must be True, False or None, not {self.header!r}")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"skip_rows must not be negative, but is {self.skip_rows}")


def check_choice(name: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
