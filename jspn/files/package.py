"""A workbook as a package of XML parts: their encoding, their content types, and the request to recalculate."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable
from xml.etree import ElementTree

from jspn.errors import FormatError
from jspn.storage.contents import PathLike

CONTENT_TYPES = "[Content_Types].xml"
MAIN_TYPES = {  # Excel refuses a file whose ending and content type differ
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet.main+xml",
    ".xltx": "application/vnd.openxmlformats-officedocument.spreadsheetml.template.main+xml",
    ".xlsm": "application/vnd.ms-excel.sheet.macroEnabled.main+xml",
    ".xltm": "application/vnd.ms-excel.template.macroEnabled.main+xml",
}
BEFORE_CALCULATION = re.compile(rb"</(\w+:|)(?:sheets|functionGroups|externalReferences|definedNames)\s*>")


def require_utf8(path: PathLike, archive: zipfile.ZipFile, sheets: Iterable[str]) -> None:
    """jspn searches and patches these parts as bytes, so it refuses them in UTF-16, which the standard also allows."""
    for name in [CONTENT_TYPES, _main_part(archive), *sheets]:
        with archive.open(name) as part:
            if b"\0" in part.read(4):
                raise FormatError(f"{path}: its part {name} is not UTF-8; save the workbook again from a spreadsheet")


def _main_part(archive: zipfile.ZipFile) -> str:
    return part_of_type(archive, ".main+xml") or "xl/workbook.xml"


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
    types = archive.read(CONTENT_TYPES)
    if ending not in MAIN_TYPES or MAIN_TYPES[ending].encode() in types:
        return workbook
    if ending.endswith("x") and any(re.search("vbaProject|macrosheets", name) for name in archive.namelist()):
        raise FormatError(f"{path}: the workbook has macros, which {ending} cannot hold; write .xlsm")
    for own in MAIN_TYPES.values():
        types = types.replace(own.encode(), MAIN_TYPES[ending].encode())
    return rewritten(workbook, lambda name, xml: types if name == CONTENT_TYPES else xml)


def asking_to_recalculate(workbook: bytes) -> bytes:
    main = _main_part(zipfile.ZipFile(io.BytesIO(workbook)))

    def changed(xml: bytes) -> bytes:
        if re.search(rb"""\sfullCalcOnLoad\s*=\s*["'](1|true)["']""", xml):
            return xml
        xml = re.sub(rb"""\sfullCalcOnLoad\s*=\s*["'][^"']*["']""", b"", xml)
        xml, count = re.subn(rb"<(?:\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', xml)
        if count:
            return xml
        *_, last = BEFORE_CALCULATION.finditer(xml)  # the elements have a fixed order
        return xml[: last.end()] + b'<%scalcPr fullCalcOnLoad="1"/>' % last[1] + xml[last.end() :]

    return rewritten(workbook, lambda name, xml: changed(xml) if name == main else xml)
