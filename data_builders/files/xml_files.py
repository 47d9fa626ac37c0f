"""XML files, with no entities and no deep nesting."""

import re
from pathlib import Path
from typing import Any, NoReturn
from xml.etree import ElementTree
from xml.parsers import expat

from data_builders.errors import InputError
from data_builders.files.text import read_text

MAX_DEPTH = 100


def read_xml(path: Path, kind: str) -> ElementTree.Element:
    """`kind` names the format in an error. Tags lose their namespace prefixes."""
    builder, parser, depth = ElementTree.TreeBuilder(), expat.ParserCreate(), 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            raise InputError(f"{path}: nests over {MAX_DEPTH} elements deep, which no {kind} does. Check the file.")
        builder.start(name.rpartition(":")[2], attributes)

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(name)

    def refuse_doctype(*_: Any) -> NoReturn:
        raise InputError(f"{path}: declares a DOCTYPE, which a {kind} has no use for. Delete that declaration.")

    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, builder.data
    parser.StartDoctypeDeclHandler, parser.buffer_text = refuse_doctype, True
    try:
        parser.Parse(re.sub(r"^<\?xml[^>]*>", "", read_text(path).lstrip()), True)
    except (expat.ExpatError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: is not a whole {kind} ({str(error)[:200]}). Export it again.") from error
    return builder.close()
