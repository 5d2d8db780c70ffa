"""The parts of an .xlsx package. Relationships say where each is, but openpyxl looks for some at fixed places."""

import io
import posixpath
import zipfile
from collections.abc import Iterator
from urllib.parse import unquote
from xml.etree import ElementTree

_STYLES, _TYPES = "xl/styles.xml", "[Content_Types].xml"
_CONTENT_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.{}+xml"


def _links_name(part: str) -> str:
    folder, name = posixpath.split(part)
    return posixpath.join(folder, "_rels", f"{name}.rels")


def _links(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[ElementTree.Element, str, str | None]]:
    """A part's links within the package: each one's element, its kind, and its target if that exists."""
    names = {name.lower(): name for name in archive.namelist()}
    if (own := names.get(_links_name(part).lower())) is None:
        return
    for link in ElementTree.fromstring(archive.read(own)):
        target = posixpath.normpath(posixpath.join("/", posixpath.dirname(part), link.get("Target", "")))[1:].lower()
        if link.get("TargetMode") != "External":
            yield link, link.get("Type", "").rpartition("/")[2], names.get(target) or names.get(unquote(target))


def main_part(archive: zipfile.ZipFile) -> str:
    """The name of the workbook."""
    found = (target for _, kind, target in _links(archive, "") if kind == "officeDocument" and target)
    return next(found, "xl/workbook.xml")


def in_usual_layout(archive: zipfile.ZipFile, workbook: str) -> bytes | None:
    """The package as openpyxl needs it, or None if it is so already."""
    parts = {kind: target for _, kind, target in _links(archive, workbook) if target}
    changes = {}
    if parts.get("styles", _STYLES) != _STYLES:
        changes[_STYLES] = archive.read(parts["styles"])
    types = ElementTree.fromstring(archive.read(_TYPES))
    declared = {entry.get("PartName") for entry in types}
    for kind, name in {"sheet.main": workbook, "sharedStrings": parts.get("sharedStrings")}.items():
        if name and f"/{name}" not in declared:
            tag = types.tag.replace("Types", "Override")
            ElementTree.SubElement(types, tag, PartName=f"/{name}", ContentType=_CONTENT_TYPE.format(kind))
            changes[_TYPES] = ElementTree.tostring(types)
    for _, kind, sheet in _links(archive, workbook):
        if kind == "worksheet" and sheet:
            changes |= _without_dead_links(archive, sheet)
    if not changes:
        return None
    result = io.BytesIO()
    with zipfile.ZipFile(result, "w") as copy:
        for name in set(archive.namelist()) | set(changes):
            copy.writestr(name, changes.get(name) or archive.read(name))
    return result.getvalue()


def _without_dead_links(archive: zipfile.ZipFile, sheet: str) -> dict[str, bytes]:
    """R's openxlsx links each sheet to drawings that it does not write."""
    if not (dead := {link.get("Id") for link, _, target in _links(archive, sheet) if target is None}):
        return {}
    links = ElementTree.fromstring(archive.read(_links_name(sheet)))
    links[:] = [link for link in links if link.get("Id") not in dead]
    return {_links_name(sheet): ElementTree.tostring(links)}
