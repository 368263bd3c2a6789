"""GDAL's virtual rasters. They can name any address or run code, so only local TIFFs are let in."""

from pathlib import Path
from xml.etree import ElementTree

_TIFF = (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+")
_MOST_BYTES = 2**24


def check(path: Path) -> None:
    """Refuse a VRT that would make GDAL open anything but TIFF files on this machine."""
    remedy = "Convert it to GeoTIFF with gdal_translate."
    if path.stat().st_size > _MOST_BYTES or b"<!" in (text := path.read_bytes()):
        raise ValueError(
            f"{path} is too large for a VRT, or has comments or declarations. {remedy}"
        )
    for element in ElementTree.fromstring(text).iter():
        # GDAL ignores case, and takes an attribute in place of an element.
        tag = element.tag.rpartition("}")[2].lower()
        attrs = {name.lower(): value for name, value in element.attrib.items()}
        if tag == "subclass" or {"subclass", "sourcefilename", "sourcedataset"} & set(attrs):
            raise ValueError(f"{path} warps or computes its bands, which is not read. {remedy}")
        if tag in ("sourcefilename", "sourcedataset"):
            name = element.text or ""
            source = path.parent / name if attrs.get("relativetovrt") == "1" else Path(name)
            is_plain = ":" not in name[2:] and not name.startswith(("/vsi", "//", "\\\\"))
            if not (is_plain and source.is_file() and _is_tiff(source)):
                raise ValueError(f"{path} names {name!r}, which is no local TIFF file. {remedy}")


def _is_tiff(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(1024)
    return start.startswith(_TIFF) and b"<VRTDataset" not in start
