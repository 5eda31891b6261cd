"""XML as makers and editors leave it."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ...errors import SafeGymError
from ...support.files import decode

_SKIPPED = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml\s[^<>]*>", re.DOTALL)


def parse(data: bytes) -> Element:
    """In any encoding, with any comments, a late declaration, and prefixes never declared."""
    text = _SKIPPED.sub(lambda found: "\n" * found[0].count("\n"), decode(data))
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise SafeGymError(f"not valid XML: {error}") from None
    return builder.close()
