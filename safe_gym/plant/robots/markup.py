"""XML as makers and editors leave it."""

import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ...errors import SafeGymError
from ...support.files import decode


def parse(data: bytes) -> Element:
    """In any encoding, with a declaration anywhere, and with prefixes that were never declared."""
    text = re.sub(r"<\?xml\s[^>]*\?>", "", decode(data), count=1)
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise SafeGymError(f"not valid XML: {error}") from None
    return builder.close()
