"""The options that override what is inferred from each file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict, Unpack

FORMATS = ("csv", "tsv", "jsonl", "parquet", "avro", "orc", "arrow")
QUOTINGS = ("double", "backslash", "none")
DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "space": " ",
}


class FileKeywords(TypedDict, total=False):
    """The reading flags of `cvm-beam count`. An omitted one is inferred from each file.

    Attributes:
        input_format: "csv", "tsv", "jsonl", "parquet", "avro", "orc" or "arrow".
        encoding: Of a text file, such as "windows-1252". The default is UTF-8.
        delimiter: One character, or "tab".
        header_line: The line that names the columns, counted from 1.
        no_header: The first row is data, and the columns are named "1", "2" and so on.
        columns: The names of the columns of a file that has no header, as a list or with commas
            between them. With `header_line`, they replace the names on that line.
        quoting: "double" if a quote inside quotes is written twice, "backslash" if it follows
            a backslash, or "none" if quotes are ordinary text.
    """

    input_format: str | None
    encoding: str | None
    delimiter: str | None
    header_line: int | None
    no_header: bool | None
    columns: str | Sequence[str] | None
    quoting: str | None


@dataclass(frozen=True)
class FileOptions:
    """Each option that is None is inferred from each file. The default encoding is UTF-8."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    no_header: bool | None = None
    columns: str | Sequence[str] | None = None
    quoting: str | None = None

    @classmethod
    def from_keywords(cls, **given: Unpack[FileKeywords]) -> FileOptions:
        return cls(given.pop("input_format", None), **given)  # type: ignore[misc]

    def __post_init__(self) -> None:
        if self.format not in (None, *FORMATS):
            raise ValueError(f"--input-format (input_format=) must be one of {', '.join(FORMATS)}")
        if self.quoting not in (None, *QUOTINGS):
            raise ValueError(f"--quoting (quoting=) must be one of {', '.join(QUOTINGS)}")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"--encoding (encoding=) {self.encoding!r} is not a codec") from None
        if self.delimiter is not None:
            delimiter = DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                expected = "must be one ASCII character or 'tab'"
                raise ValueError(f"--delimiter (delimiter=) {expected}, not {delimiter!r}")
            object.__setattr__(self, "delimiter", delimiter)
        if self.header_line is not None and self.header_line < 1:
            raise ValueError("--header-line (header_line=) counts from 1")
        if self.no_header and self.header_line:
            raise ValueError("--no-header (no_header=) excludes --header-line (header_line=)")
        if self.columns is not None:
            given = self.columns.split(",") if isinstance(self.columns, str) else self.columns
            object.__setattr__(self, "columns", tuple(name.strip() for name in given))
            if not any(self.columns):
                raise ValueError("--columns (columns=) needs names, such as a,b,c")


DEFAULT_OPTIONS = FileOptions()
