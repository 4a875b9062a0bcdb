"""Text for people, in the reader's language and units.

Unless a reader is set with `reading`, all text is in English and SI.
"""

from dispatch.language import formats
from dispatch.language.messages import N_, _, clauses, disclaimer, english, ngettext
from dispatch.language.readers import Language, Reader, Units, reader, reading
from dispatch.language.stored import translated

__all__ = [
    "N_",
    "TEMPLATE_GLOBALS",
    "Language",
    "Reader",
    "Units",
    "_",
    "clauses",
    "disclaimer",
    "english",
    "formats",
    "ngettext",
    "reader",
    "reading",
    "translated",
]

# What a Jinja template may use.
TEMPLATE_GLOBALS = {
    "_": _,
    "disclaimer": disclaimer,
    "formats": formats,
    "reader": reader,
    "translated": translated,
}
