"""Dates and durations written as text, read only where there is one way to read them."""

import pandas as pd

_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?"
DATE_LIKE = (
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
    r"|\d{1,2}[-/. ]*[A-Za-z]{3,9}[-/., ]*\d{2,4}|[A-Za-z]{3,9}\.? \d{1,2},? \d{4})([ T].*)?"
)
DURATION = r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(\.\d+)?"
_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def parse_dates(texts: pd.Series) -> pd.Series | None:
    """None unless every text is a date, and the spellings that fit them all agree."""
    present = texts.dropna()
    if present.str.fullmatch(_ISO).all():
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        return dates.dt.tz_localize(None) if dates.count() == len(present) else None
    if not present.str.fullmatch(DATE_LIKE).all():
        return None
    distinct = pd.Series(present.unique(), present.unique(), dtype=object)
    spaced = distinct.str.replace(
        r"[-/., ]+|(?<=\d)(?=[A-Za-z])|(?<=[A-Za-z])(?=\d)", " ", regex=True
    )
    readings = [dates for day in _DAYS if (dates := _read(spaced, day)).notna().all()]
    if not readings or not all(dates.equals(readings[0]) for dates in readings):
        return None
    return pd.Series(readings[0].reindex(texts).to_numpy(), texts.index)


def _read(texts: pd.Series, day: str) -> pd.Series:
    dates = pd.Series(pd.NaT, texts.index, "datetime64[us]")
    for time in _TIMES:
        dates = dates.fillna(
            pd.to_datetime(texts[dates.isna()], format=day + time, errors="coerce")
        )
    return dates
