"""A Spec as plain values, with all that it learned, so that loading it learns nothing anew."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dualglm.errors import DataError, Note
from dualglm.io.frames import pack_frame, unpack_frame
from dualglm.model.coordinates import Coordinates
from dualglm.model.dask_frames import parquet_folder
from dualglm.model.design import Design
from dualglm.model.encoder import Encoder
from dualglm.model.formula.scope import OLD_LEVELS
from dualglm.model.links import link_state, restore_link
from dualglm.model.partitions import Absent
from dualglm.model.preparation import Census, Prepared
from dualglm.model.sources import InMemory, Source
from dualglm.model.spec import Spec
from dualglm.model.variables import Variable


def pack_notes(notes: tuple[Note, ...]) -> list[dict[str, Any]]:
    return [asdict(note) for note in notes]


def unpack_notes(packed: list[dict[str, Any]]) -> tuple[Note, ...]:
    return tuple(Note(note["code"], note["message"], tuple(note["terms"])) for note in packed)


def pack_spec(spec: Spec) -> dict[str, Any]:
    prepared, given = spec._prepared, spec._given
    labelled = prepared.encoder.response.labelled
    data: dict[str, Any]
    if isinstance(given, InMemory):
        data = {"table": pack_frame(given.frame)}
    else:
        path = getattr(given, "path", None)
        data = {"path": path, "columns": given.names, "bytes": _folder_size(path)}
    return {
        "arguments": {**spec._arguments, "family": spec.family, "link": spec.link},
        "link_state": link_state(spec._family.link),
        "data": data,
        "used": prepared.source.used,
        "design": prepared.encoder.design.to_json(),
        "response_levels": labelled and labelled.levels,
        "coordinates": asdict(prepared.encoder.coordinates),
        "census": asdict(prepared.census),
        "notes": pack_notes(prepared.notes),
    }


def unpack_spec(packed: dict[str, Any]) -> Spec:
    arguments, given = packed["arguments"], _source(packed["data"])
    for value in arguments.values():
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    if "link_state" in packed:
        if packed["link_state"]:
            arguments["link"] = restore_link(arguments["link"], packed["link_state"])
    else:
        packed["design"]["state"][OLD_LEVELS] = []
    source, response, _ = Spec._interpret(arguments, given)
    if packed["response_levels"] is not None:
        labelled = Variable(response.node, (), tuple(packed["response_levels"]))
        response = replace(response, labelled=labelled)
    source = source.using(packed["used"])
    encoder = Encoder(
        Design.from_json(packed["design"]), response, Coordinates(**packed["coordinates"])
    )
    prepared = Prepared(source, encoder, Census(**packed["census"]), unpack_notes(packed["notes"]))
    spec = object.__new__(Spec)
    spec._adopt(arguments, given, prepared, source.rows(encoder))
    return spec


def _folder_size(path: str | None) -> int | None:
    if path is None or not Path(path).is_dir():
        return None
    return sum(file.stat().st_size for file in Path(path).rglob("[!._]*") if file.is_file())


def _source(data: dict[str, Any]) -> Source:
    if "table" in data:
        return InMemory(unpack_frame(data["table"]))
    path = data["path"]
    if path is None:
        reason = "they were a Dask frame with no folder behind it"
    elif (size := _folder_size(path)) is None or size != data["bytes"]:
        reason = f"the folder {path!r} has {'gone' if size is None else 'changed'} since the fit"
    else:
        try:
            return parquet_folder(Path(path))
        except DataError as error:
            reason = str(error).rstrip(".")
    return Absent(pd.DataFrame(columns=data["columns"]), reason=reason, path=path)
