"""Names that users choose become folder names and topic levels."""

import re

_NAME = re.compile(r"[^\W_][\w.-]{0,62}(?<!\.)")
_WINDOWS_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|(COM|LPT)[0-9¹²³])(\..*)?", re.IGNORECASE)
MAX_BYTES = 100  # a run's folder holds two names, and may have 255


def checked_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name!r} cannot be a name; use up to 63 letters, digits, '-', '_' and '.', "
            "starting with a letter or digit and not ending in '.'"
        )
    if len(name.encode()) > MAX_BYTES:
        raise ValueError(f"{name!r} cannot be a name, as it has over {MAX_BYTES} bytes in UTF-8; shorten it")
    if _WINDOWS_DEVICE.fullmatch(name):
        raise ValueError(f"{name!r} cannot be a name, as Windows keeps it for a device; choose another")
    return name
