"""Find the one table in a zip archive."""

import io
import re
import zipfile
from pathlib import PurePosixPath
from typing import NamedTuple

from fwlearn.errors import DataError
from fwlearn.tables.limits import check_expansion
from fwlearn.tables.sources.base import reporting_damage
from fwlearn.tables.spelling import quote, quote_some

# What comes with a download and is never its table.
_README_OR_OTHER_NON_TABLE = re.compile(
    r"(readme|licen[cs]e|citation|changelog)[^.]*(\.txt)?"
    r"|.*\.(pdf|md|html?|docx?|rtf|xml|png|jpe?g|do|sps|sas|r|py|log|sas7bcat)",
    re.IGNORECASE,
)


class Member(NamedTuple):
    """This is the table from a zip archive, with any SAS catalog of value labels beside it."""

    name: str
    data: bytes
    catalog: bytes | None
    notices: tuple[str, ...]


def only_table(packed: bytes, title: str) -> Member | None:
    """Extract an archive's one table, or return None if it is a workbook or other office file.

    A SAS catalog, which holds the table's value labels, is extracted with the table.
    """
    with reporting_damage(title, "a zip archive"), zipfile.ZipFile(io.BytesIO(packed)) as archive:
        if {"xl/workbook.xml", "[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return None
        files = [info for info in archive.infolist() if not _is_hidden(info)]
        # This leaves out documents, scripts and SAS catalogs.
        tables = [info for info in files if not _is_readme_or_similar(info)]
        if len(tables) != 1:
            held = quote_some([info.filename for info in tables or files]) or "nothing"
            raise DataError(
                f"The zip archive {title} must hold exactly one table, but holds {held}. Unzip "
                "it, and name the file or the folder to read."
            )
        # The lowest flag bit marks an encrypted member.
        if tables[0].flag_bits & 1:
            raise DataError(f"The zip archive {title} has a password. Unzip it first.")
        catalogs = [info for info in files if info.filename.lower().endswith(".sas7bcat")]
        if len(catalogs) > 1:
            raise DataError(f"The zip archive {title} holds several SAS catalogs. Unzip it first.")
        # Refuse files that are too large to unpack. A file that understates its size gains nothing:
        # it is cut short when read, and then fails its checksum.
        check_expansion(sum(info.file_size for info in tables + catalogs), len(packed), title)
        name, notices = tables[0].filename, []
        if others := [info.filename for info in files if info not in tables + catalogs]:
            notices.append(f"Read {quote(name)} of {title}, and not {quote_some(others)}.")
        catalog = archive.read(catalogs[0]) if catalogs else None
        return Member(name, archive.read(tables[0]), catalog, tuple(notices))


def _is_readme_or_similar(info: zipfile.ZipInfo) -> bool:
    """Return whether a zip archive's entry is a README, PDF, script or the like, not a table."""
    return bool(_README_OR_OTHER_NON_TABLE.fullmatch(PurePosixPath(info.filename).name))


def _is_hidden(info: zipfile.ZipInfo) -> bool:
    """Return whether a zip archive's entry is a folder or a hidden file, and so not a table."""
    parts = PurePosixPath(info.filename).parts
    return info.is_dir() or any(part.startswith((".", "__MACOSX")) for part in parts)
