"""Files as people save them, and as accidents leave them."""

import codecs
import contextlib
import re

from hypothesis import given
from hypothesis import strategies as st

from data_builders.errors import InputError

TEXT_FORMS = {
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n") + "\n").encode(),
}


def _cells(change):
    return lambda text: "\n".join(change(n, line.split(",")) for n, line in enumerate(text.splitlines())).encode()


TABLE_FORMS = TEXT_FORMS | {
    "semicolons": _cells(lambda n, cells: ";".join(re.sub(r"^( ?-?\d+)\.(\d)", r"\1,\2", cell) for cell in cells)),
    "tabs": _cells(lambda n, cells: "\t".join(cells)),
    "loose headers": _cells(
        lambda n, cells: ",".join(cells if n else (f" {c.upper().replace('_', ' ')} " for c in cells))
    ),
    "reordered and extra columns": _cells(lambda n, cells: ",".join(["née" if n else "note", *reversed(cells)])),
    "a title": lambda text: ("Recorded on Tuesday\n\n" + text).encode(),
}


def survives_damage(file, check):
    """However `file` is damaged, `check` passes or raises our own error."""
    whole = file.read_bytes()
    junk = st.binary(max_size=4) | st.sampled_from([b"e9", b'"', b"-", b"null", b"[", b"nan"])

    @given(st.randoms(use_true_random=True), st.sampled_from([0, 1, 2, 4, 30, len(whole)]), junk)
    def attempt(chance, cut, junk):
        start = chance.randrange(len(whole))
        file.write_bytes(whole[:start] + junk + whole[start + cut :])
        with contextlib.suppress(InputError):
            check()

    attempt()
