"""Stata, SPSS and SAS files, with their value labels as levels."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from dualglm.errors import DataError, listing
from dualglm.io.tables.provenance import Provenance

_SIGNATURES = {
    b"<stata_dta>": "dta", b"$FL2": "sav", b"$FL3": "sav", b"HEADER RECORD*******LIB": "xport",
}  # fmt: skip
_SUFFIXES = {
    ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}  # fmt: skip
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}


def statistical_format(content: bytes, file: Path) -> str | None:
    known = (kind for start, kind in _SIGNATURES.items() if content.startswith(start))
    return next(known, _SUFFIXES.get(Path(file.name.removesuffix(".gz")).suffix.lower()))


def read_statistical(content: bytes, file: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    options = {} if kind == "por" else {"encoding": encoding}
    # SAS keeps its labels in a catalogue beside the table.
    catalogues = [file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")]
    try:
        frame, about = getattr(pyreadstat, f"read_{kind}")(
            io.BytesIO(content), dates_as_pandas_datetime=True, **options
        )
        labels = about.variable_value_labels
        for catalogue in [path for path in catalogues if kind == "sas7bdat" and path.exists()][:1]:
            formats = pyreadstat.read_sas7bcat(catalogue)[1].value_labels
            labels = {name: formats.get(key) for name, key in about.variable_to_label.items()}
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"{file.name!r} is not a readable {_PROGRAMS[kind]} file ({error}). Save it again, or "
            "name its encoding with the encoding option (--encoding)."
        ) from None
    remarks: list[list[str]] = []
    for name in frame.columns:
        column = frame[name].replace("", None).infer_objects()  # Their mark for missing text.
        frame[name] = _labelled(column, labels.get(name) or {}, remarks)
    return Provenance(len(frame), remarks=remarks).attach(frame)


def _labelled(column: pd.Series, labels: dict[Any, str], remarks: list[list[str]]) -> pd.Series:
    """A factor in the order of its codes, if every value has a label."""
    codes = sorted(column.dropna().unique()) if labels else []
    used = {code: labels[code] for code in codes if code in labels}
    if not used:
        return column
    if len(used) == len(codes):
        return column.map(used).astype(pd.CategoricalDtype(list(dict.fromkeys(used.values()))))
    shown = listing(f"{code} = {text}" for code, text in used.items())
    message = (
        f"Only some values of {column.name!r} have labels ({shown}), so its codes are used as they "
        "are. If a label means missing, declare it so in the file; for levels write factor()."
    )
    remarks.append(["labels", message, str(column.name)])
    return column
