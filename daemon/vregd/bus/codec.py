"""Messages to bytes and back. No other module uses a private name of dbus-fast.

The library has no public API for either, so this module uses two private names: `Message._marshall`
and `_private.unmarshaller.Unmarshaller`. Both are the same from 2.21 to 5.2.
"""

import functools
from io import BytesIO
from typing import Any

from dbus_fast import Message, Variant, signature

from vregd.errors import VregError
from vregd.text import printable

#: Before 5.0 the library caches signatures without limit, and any peer can invent more. `decode`
#: clears the cache when it passes this size.
MOST_SIGNATURES = 1024

_signatures: Any = getattr(signature, "get_signature_tree", None)
_is_unbounded = hasattr(_signatures, "cache_info") and _signatures.cache_info().maxsize is None


class UnfitLibrary(VregError):
    """The installed dbus-fast cannot be used."""


def encode(message: Message) -> bytes | bytearray:
    return message._marshall(False)


def decode(frame: bytes | bytearray) -> Message | None:
    """One whole message, or None if the library cannot parse it."""
    try:
        return _decode(frame)
    except Exception:
        return None
    finally:
        if _is_unbounded and _signatures.cache_info().currsize > MOST_SIGNATURES:
            _signatures.cache_clear()


def _decode(frame: bytes | bytearray) -> Message | None:
    stream: Any = BytesIO(frame)
    return _unmarshaller()(stream).unmarshall()  # type: ignore[no-any-return]


@functools.cache
def _unmarshaller() -> Any:
    from dbus_fast._private.unmarshaller import Unmarshaller

    return Unmarshaller


@functools.cache
def check() -> None:
    """Encode and decode a sample message, and raise if the private names no longer work."""
    sample = Message(path="/", member="Try", signature="a{sv}", body=[{"V": Variant("u", 1)}])
    sample.serial = 1
    try:
        back = _decode(encode(sample))
    except Exception as error:
        cause = printable(str(error))
    else:
        if back and (back.member, back.serial, back.body) == (sample.member, 1, sample.body):
            return
        cause = "it does not read what it has written"
    raise UnfitLibrary(
        f"the installed dbus-fast does not work with vregd ({cause}); "
        "install a version from 2.21 to 5.2"
    )
