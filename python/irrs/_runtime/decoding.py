"""Decodes UTF-8, with errors that give the line number."""

from irrs._runtime.errors import InputError


def make_decoding_error(content: bytes, offset: int, encoding: str) -> InputError:
    """Returns the error for the invalid byte at `offset`, with its line number."""
    line_number = content[:offset].decode(encoding, "replace").count("\n") + 1
    return InputError(
        f"byte 0x{content[offset]:02x} is not valid {encoding.upper()}; save the file as UTF-8",
        location=f"line {line_number}",
    )


def decode_utf8(content: bytes) -> str:
    """Decodes UTF-8, with or without a byte-order mark."""
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise make_decoding_error(error.object, error.start, error.encoding) from None
