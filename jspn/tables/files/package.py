"""A workbook as a package of XML parts: their encoding, their content types, and the request to recalculate."""

import codecs
import io
import re
import zipfile
from collections.abc import Callable
from xml.etree import ElementTree

from jspn.errors import FormatError
from jspn.tables.files.contents import PathLike

CONTENT_TYPES = "[Content_Types].xml"
MAIN_TYPES = {  # Excel refuses a file whose ending and content type differ
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml",
    ".xltx": "application/vnd.openxmlformats-officedocument.spreadsheetml.template.main+xml",
    ".xlsm": "application/vnd.ms-excel.sheet.macroEnabled.main+xml",
    ".xltm": "application/vnd.ms-excel.template.macroEnabled.main+xml",
}
BEFORE_CALCULATION = re.compile(rb"</(\w+:|)(?:sheets|functionGroups|externalReferences|definedNames)\s*>")


def in_utf8(xml: bytes) -> bytes:
    """A part may also be in UTF-16."""
    if xml.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        codec = "utf-16"
    elif b"\0" in xml[:2]:
        codec = "utf-16-be" if xml[0] == 0 else "utf-16-le"
    else:
        return xml
    return re.sub(r"^<\?xml.*?\?>", '<?xml version="1.0" encoding="UTF-8"?>', xml.decode(codec), flags=re.S).encode()


def part_of_type(archive: zipfile.ZipFile, ending: str) -> str | None:
    """The name of the part whose content type ends so."""
    entries = ElementTree.fromstring(archive.read(CONTENT_TYPES))
    names = (each.get("PartName", "").lstrip("/") for each in entries if each.get("ContentType", "").endswith(ending))
    return next(filter(None, names), None)


def rewritten(workbook: bytes, change: Callable[[str, bytes], bytes]) -> bytes:
    """The archive with each member put through ``change``, by its name and content."""
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for member in old.infolist():
            content = change(member.filename, old.read(member))
            new.writestr(member, content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def with_ending(path: PathLike, workbook: bytes, ending: str) -> bytes:
    """With the content type that goes with the ending of its file."""
    archive = zipfile.ZipFile(io.BytesIO(workbook))
    types = in_utf8(archive.read(CONTENT_TYPES))
    if ending not in MAIN_TYPES or MAIN_TYPES[ending].encode() in types:
        return workbook
    if ending.endswith("x") and any(re.search("vbaProject|macrosheets", name) for name in archive.namelist()):
        raise FormatError(f"{path}: the workbook has macros, which {ending} cannot hold; write .xlsm")
    for own in MAIN_TYPES.values():
        types = types.replace(own.encode(), MAIN_TYPES[ending].encode())
    return rewritten(workbook, lambda name, xml: types if name == CONTENT_TYPES else xml)


def asking_to_recalculate(workbook: bytes) -> bytes:
    main = part_of_type(zipfile.ZipFile(io.BytesIO(workbook)), ".main+xml") or "xl/workbook.xml"

    def changed(xml: bytes) -> bytes:
        if re.search(rb"""\sfullCalcOnLoad\s*=\s*["'](1|true)["']""", xml):
            return xml
        xml = re.sub(rb"""\sfullCalcOnLoad\s*=\s*["'][^"']*["']""", b"", xml)
        xml, count = re.subn(rb"<(?:\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', xml)
        if count:
            return xml
        *_, last = BEFORE_CALCULATION.finditer(xml)  # the elements have a fixed order
        return xml[: last.end()] + b'<%scalcPr fullCalcOnLoad="1"/>' % last[1] + xml[last.end() :]

    return rewritten(workbook, lambda name, xml: changed(in_utf8(xml)) if name == main else xml)
