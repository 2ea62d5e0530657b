"""Bytes to text, and files written all at once or not at all."""

import codecs
import os
import re
import secrets
from collections.abc import Mapping
from pathlib import Path

from lvjax.errors import InputError

MOST_BYTES = 64 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """A file's content, refused unread if it is too large."""
    try:
        with path.open("rb") as file:
            large = os.fstat(file.fileno()).st_size > MOST_BYTES
            data = b"" if large else file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        remedy = "Check the path; one inside a job is relative to the job."
        raise InputError(f"{path}: there is no such file. {remedy}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: it cannot be read ({reason}). Name a readable file.") from None
    if large or len(data) > MOST_BYTES:
        raise InputError(f"{path}: it is over the limit of {MOST_BYTES >> 20} MB. Split it.")
    return data


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text with Unix line ends. `encoding` is for files that are not Unicode."""
    try:
        text = data.decode(_unicode_form(data) or encoding or _code_page(data))
    except (UnicodeError, LookupError):
        text = "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise InputError(
            f"{name}: it cannot be read as text. Save it as UTF-8, or set files.encoding."
        )
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))


def guessed_code_page(data: bytes, encoding: str | None) -> str | None:
    """The code page that `decode` takes when neither the bytes nor the user name one."""
    return None if encoding or _unicode_form(data) else _code_page(data)


def _unicode_form(data: bytes) -> str | None:
    if codec := next((codec for mark, codec in _MARKS if data.startswith(mark)), None):
        return codec
    if data[:400].count(0) > len(data[:400]) // 4:
        return "utf-16-be" if data[:400:2].count(0) > data[1:400:2].count(0) else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeError:
        return None
    return "utf-8"


def _code_page(data: bytes) -> str:
    """Shift-JIS or Windows Latin. The choice can change a label, but never a number."""
    from charset_normalizer import from_bytes

    japanese = from_bytes(data, cp_isolation=["cp932"], threshold=0.5).best()
    if japanese and re.search("[\u3040-\u30ff\u4e00-\u9fff]{2}", str(japanese)):
        return "cp932"
    return "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its target first, so that a failure leaves the old ones whole."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
            with staged[path].open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path, part in staged.items():
            part.replace(path)
    except OSError as error:
        remedy = "Free some space, or choose another folder."
        raise InputError(f"{path}: it cannot be written ({error.strerror}). {remedy}") from None
    finally:
        for part in staged.values():
            part.unlink(missing_ok=True)
