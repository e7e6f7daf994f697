"""samples.csv: the column `sample`, the outputs, the random parameters, and then what the method needs."""

import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from meshtailor.fields import Floats, Ints
from meshtailor.report.tables import as_text, replacing
from meshtailor.stochastic.statistics import LevelTerm
from meshtailor.stochastic.store import Records, StreamRecord
from meshtailor.stochastic.streams import Stream
from meshtailor.study.sampling.methods import model_of

ROWS_AT_ONCE = 10_000


class SampleTable:
    """The file, on rank 0. It grows while a single level is sampled, and is written whole at the end."""

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        self.path, self.names = path, names
        self._rows: int | None = None

    def extend(self, stream: Stream, record: StreamRecord) -> None:
        """Append the samples that are done, up to the first that is not."""
        if self._rows is None:
            with self.path.open("w", newline="", encoding="utf-8") as file:
                self._write_header(file, list(model_of(stream).inputs.names))
            self._rows = 0
        end = self._rows + int(np.argmin(np.append(record.done[self._rows :], False)))
        size = self.path.stat().st_size
        try:
            with self.path.open("a", newline="", encoding="utf-8") as file:
                rows = np.arange(self._rows, end)
                file.writelines(_lines([rows, *record.outputs[rows].T, *_parameters(stream, rows).T]))
            self._rows = end
        except BaseException as error:
            os.truncate(self.path, size)  # half a number would read as another number
            if isinstance(error, OSError):
                error.filename = str(self.path)
            raise

    def write(self, samples: Ints, values: Floats, extra: Sequence[tuple[str, Floats | Ints]] = ()) -> None:
        with replacing(self.path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            self._write_header(file, [name for name, _ in extra])
            file.writelines(_lines([samples, *values.T, *(column for _, column in extra)]))

    def _write_header(self, file: TextIO, extra: list[str]) -> None:
        header = ["sample", *self.names]
        for name in extra:
            while name in header:  # an output may be called "weight"
                name += "_"
            header.append(name)
        csv.writer(file, lineterminator="\n").writerow(map(as_text, header))


def _parameters(stream: Stream, indices: Ints) -> Floats:
    inputs = model_of(stream).inputs
    if not (inputs.names and len(indices)):
        return np.empty((len(indices), len(inputs.names)))
    blocks = np.split(indices, range(ROWS_AT_ONCE, len(indices), ROWS_AT_ONCE))
    return np.vstack([inputs.values(stream.points.normals(block, len(inputs.names))) for block in blocks])


def parameter_columns(terms: Sequence[LevelTerm]) -> list[tuple[str, Floats | Ints]]:
    values = np.vstack([_parameters(term.fine, np.arange(term.count)) for term in terms])
    return list(zip(model_of(terms[0].fine).inputs.names, values.T, strict=True))


def extra_columns(
    terms: Sequence[LevelTerm], records: Records, names: Sequence[str]
) -> list[tuple[str, Floats | Ints]]:
    """What it takes to get the means back from the rows: weights, or levels and the coarser outputs."""
    if (weights := terms[0].fine.weights) is not None:
        return [("weight", weights)]
    if len(terms) == 1:
        return []
    coarse = [
        records[term.coarse.name].outputs[: term.count] if term.coarse else np.zeros((term.count, len(names)))
        for term in terms
    ]
    levels = np.repeat(np.arange(len(terms)), [term.count for term in terms])
    return [
        ("level", levels),
        *zip((f"coarse {name}" for name in names), np.concatenate(coarse).T, strict=True),
    ]


def _lines(columns: Sequence[Floats | Ints]) -> Iterator[str]:
    line = ",".join(["%r"] * len(columns)) + "\n"
    for start in range(0, len(columns[0]), ROWS_AT_ONCE):
        rows = zip(*(column[start : start + ROWS_AT_ONCE].tolist() for column in columns), strict=True)
        yield "".join(map(line.__mod__, rows))
