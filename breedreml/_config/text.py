"""Text files as people save them: any usual encoding and line end, gzipped or not."""

import codecs
import gzip
import io
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from breedreml._config.limits import MAX_LINE_BYTES
from breedreml._runtime.errors import InputError, suggestion

CHUNK_BYTES = 2**22
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


@contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """The file's bytes, unpacked if gzipped. Any failure to read them becomes an input error."""
    try:
        with open(path, "rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except FileNotFoundError:
        near = suggestion(path.name, (other.name for other in path.parent.glob("*"))) if path.parent.is_dir() else ""
        raise InputError(f"{path}: there is no such file. {near if near.startswith('Did') else ''}".strip()) from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is damaged or cut short ({error}).") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def first_bytes(path: Path, count: int = 8) -> bytes:
    with opened(path) as file:
        return file.read(count)


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if len(start) > 3 and high.count(0) > 0.8 * len(high) > low.count(0):
            return encoding
    return None


class TextFile:
    """Yields whole lines in large pieces, with LF line ends and composed accents."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path, self.given = path, encoding
        self.encoding = encoding or "utf-8"
        self.is_guessed = False

    def _decoded(self) -> Iterator[str]:
        with opened(self.path) as file:
            data = file.read(CHUNK_BYTES)
            stated = _marked_encoding(data) or self.given
            self.encoding = stated or "utf-8"
            decoder = codecs.getincrementaldecoder(self.encoding)()
            only_ascii = True
            lines = 1
            while data:
                following = file.read(CHUNK_BYTES)
                try:
                    text = decoder.decode(data, final=not following)
                except UnicodeError as error:
                    # Beside valid UTF-8 accents, a bad byte is damage or a mixture, and not another encoding.
                    good = data[: getattr(error, "start", 0)].decode(self.encoding, "ignore")
                    if stated or not only_ascii or not data[: 2**18].decode("utf-8", "ignore").isascii():
                        line = lines + max(good.count("\n"), good.count("\r"))
                        raise InputError(
                            f"{self.path}, line {line}: a character is not valid {self.encoding.upper()}. "
                            "The file may mix encodings or use another code page: "
                            "save it as UTF-8, or give its 'encoding'."
                        ) from None
                    stated, self.encoding, self.is_guessed = "windows-1252", "windows-1252", True
                    decoder = codecs.getincrementaldecoder("cp1252")("backslashreplace")
                    text = decoder.decode(data)
                only_ascii = only_ascii and text.isascii()
                lines += text.count("\n")
                data = following
                yield text

    def pieces(self) -> Iterator[tuple[int, str]]:
        """The number of a piece's first line, and its text without the last line end."""
        rest, line = "", 1
        for decoded in self._decoded():
            text = rest + decoded
            held = "\r" * text.endswith("\r")  # it may be half of a CRLF
            if "\r" in text:
                text = text.removesuffix("\r").replace("\r\n", "\n").replace("\r", "\n")
            if "\0" in text:
                raise InputError(
                    f"{self.path}, line {line + text.count(chr(10), 0, text.index(chr(0)))}: it holds a NUL byte, "
                    "so the file is damaged or is not text."
                )
            whole, newline, rest = text.rpartition("\n")
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.path}, line {line}: the line is longer than the limit of {MAX_LINE_BYTES:,} characters."
                )
            rest += held
            if newline:
                yield line, _composed(whole)
                line += whole.count("\n") + 1
        if rest := rest.rstrip("\r\x1a"):
            yield line, _composed(rest)

    def read(self, limit: int) -> str:
        parts, size = [], 0
        for _, text in self.pieces():
            parts.append(text)
            if (size := size + len(text)) > limit:
                raise InputError(f"{self.path}: the file is larger than the limit of {limit:,} characters.")
        return "\n".join(parts)


def _composed(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\ufeff", ""))
