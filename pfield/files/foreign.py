"""Recognise unsupported file formats, so that the error can say how to convert them."""

import re
import zlib
from contextlib import suppress

from pfield.errors import DataError

_EXPORT = "Export the table as CSV or Parquet."
# For each format: a pattern for the start of the file, its name in the error, and the remedy.
_FOREIGN_FORMATS = [
    (rb"\xd0\xcf\x11\xe0", "an old or a protected Excel file", "Save it as xlsx or CSV."),
    (rb"MATLAB \d", "a MATLAB file", "Export the table with writetable."),
    (rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]", "an RData or RDS file", "Export it with write.csv."),
    (rb"\x89HDF\r\n|CDF[\x01\x02\x05]", "an HDF5 or netCDF file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy file", _EXPORT),
    (rb"\x80[\x02-\x05].*\.\Z", "a pickle, which could run code", _EXPORT),
    (rb"SQLite format 3", "an SQLite database or a GeoPackage", _EXPORT),
    (rb"ARROW1|FEA1", "a Feather file", _EXPORT),
    (rb"\$FL[23]@", "an SPSS file", _EXPORT),
    (rb"<stata_dta>", "a Stata file", _EXPORT),
    (rb"\0\0\x27\x0a\0\0\0\0", "a shapefile", "Export it as GeoJSON or CSV."),
    (rb"%PDF-", "a PDF", _EXPORT),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", "Save it as xlsx."),
    (rb"PK\x03\x04(?!.*(xl/|docProps/))", "a zip archive", "Unpack it."),
    (
        rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd",
        "compressed (gzip, bzip2, xz or zstd)",
        "Unpack it. From RData, export CSV.",
    ),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|kml|gpx)", "XML, KML, GPX or HTML", _EXPORT),
]


def refuse_foreign(content: bytes) -> None:
    """Raise an error if the file's first bytes show a format that pfield does not read."""
    starts = [content]
    if content.startswith(b"\x1f\x8b"):  # look inside gzip too, which R uses for its saved data
        with suppress(zlib.error):
            starts.insert(0, zlib.decompressobj(31).decompress(content[:4096], 64))
    for start in starts:
        for pattern, name, remedy in _FOREIGN_FORMATS:
            if re.match(pattern, start, re.DOTALL):
                raise DataError(f"this is {name}. {remedy}")
