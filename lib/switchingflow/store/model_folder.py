"""The model folder: Parquet and JSON only, described in docs/output.md."""

from __future__ import annotations

import io
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from switchingflow import evidence, finders
from switchingflow.calibration.reference import Calibration
from switchingflow.data.sequences import Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.evidence.combining import Scorer
from switchingflow.evidence.sequence.source import SequenceSource
from switchingflow.evidence.weights import Weights
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.table import ParquetTable
from switchingflow.models import BUILT_IN, model_class
from switchingflow.models.base import NullModel
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.phases.fit.metadata import Metadata
from switchingflow.stats.survival import SurvivalFunction
from switchingflow.store import checksums, formats, manifests
from switchingflow.store.manifests import Damaged, Files, damaged
from switchingflow.store.stored_model import StoredModel
from switchingflow.storing import by_key, flattened, from_keys, named, rebuilt, under

CALIBRATION = "calibration"
VERDICTS, REVIEWED = "verdicts.json", "reviewed"
OPTIONS = "detector.json"  # the alpha or rate of a saved Detector
# Stored names never change, whatever the code calls these things.
METADATA, HOLDOUT_PREFIX, SAMPLES = "facts", "trial-", ("held-out-sample", "counted-sample")


def read_manifest(folder: Location) -> dict[str, Any]:
    if not folder.exists():
        raise UserError(f"the model folder {folder} does not exist; make one with 'switchingflow fit'")
    if (folder / "model" / "model.json").exists():
        raise UserError(f"{folder} is the output of a run; its model folder is {folder / 'model'}")
    return manifests.read(folder, "model.json")


def read_metadata(folder: Location) -> tuple[Metadata, str]:
    """Also returns the name of the statistic that decides."""
    manifest = read_manifest(folder)
    return Metadata.from_json(formats.metadata_of(manifest)), manifest["statistic"]


def _table_sizes(table: Location) -> dict[str, int]:
    return {file.name: size for file, size in table.data_files()} if table.exists() else {}


def _write_scorer(files: Files, prefix: str, scorer: Scorer) -> dict[str, Any]:
    """Returns what the manifest must say of its sequence."""
    sequence, vocabulary, sink = scorer.sequence.save(), scorer.model.vocabulary, io.BytesIO()
    columns = {
        "id": np.append(vocabulary.ids, 0),
        "action": pa.array([*vocabulary.names, None], pa.string()),
        "count": vocabulary.counts,
    }
    pq.write_table(pa.table(columns), sink, compression="zstd")
    files.write(f"{prefix}vocabulary.parquet", sink.getvalue())
    for part in sequence["description"]["parts"]:
        files.write_arrays(prefix + part, sequence[part])
    for number, (name, source) in enumerate(scorer.sources.items()):
        files.write_arrays(prefix + _file_of(name, number), source.save())
    numbered = ((number, scorer.caps.get(name)) for number, name in enumerate(scorer.sources))
    caps = (named(str(number), flattened(cap)) for number, cap in numbered if cap)
    files.write_arrays(f"{prefix}caps", dict(each for own in caps for each in own.items()))
    return sequence["description"]


def _file_of(source: str, number: int) -> str:
    """The name of a user's class is no file name."""
    return f"source-{source if source in evidence.BUILT_IN else number}"


def read_vocabulary(folder: Location, manifest: dict[str, Any], prefix: str = "") -> Vocabulary:
    content = Files(folder, manifest["checksums"]).read(f"{prefix}vocabulary.parquet")
    ids, names, counts = (np.array(each.to_numpy()) for each in pq.ParquetFile(pa.BufferReader(content)).read().columns)
    return Vocabulary(ids[:-1], names[:-1], counts)


def _read_scorer(files: Files, manifest: dict[str, Any], prefix: str, kind: type[NullModel]) -> Scorer:
    description = manifest["sequence"][prefix]
    stored = {"class": kind, "vocabulary": read_vocabulary(files.folder, manifest, prefix), "description": description}
    stored |= {part: files.read_arrays(prefix + part) for part in description["parts"]}
    sources = {}
    for number, name in enumerate(manifest["sources"]):
        try:
            sources[name] = evidence.source_class(name).load(files.read_arrays(prefix + _file_of(name, number)))
        except KeyError as error:
            raise UserError(f"the source {name!r} needs {error}, which it had not when this model was fitted") from None
    arrays = files.read_arrays(f"{prefix}caps")
    caps = {
        name: rebuilt(SurvivalFunction, own)
        for number, name in enumerate(sources)
        if (own := under(str(number), arrays))
    }
    return Scorer(SequenceSource.load(stored), sources, caps=caps)


def save(model: StoredModel, folder: Location, alongside: Callable[[Callable[[], None]], Any]) -> StoredModel:
    """Writes into an empty folder, and returns the model with its tables read from there.

    `alongside` is the engine's.
    """
    fitted, files = model.fitted, Files(folder)
    tables = {"history": model.history, "rare_actions": model.rare_actions}

    def write_tables() -> None:
        for name, table in tables.items():
            if table is not None:
                table.write(folder / name)
                checksums.seal(folder / name)

    with alongside(write_tables):
        fits = {"": fitted.scorer, HOLDOUT_PREFIX: fitted.holdout_scorer}
        sequence = {prefix: _write_scorer(files, prefix, scorer) for prefix, scorer in fits.items() if scorer}
        for name, finder in fitted.finders.items():
            files.write_arrays(f"finder-{name}", flattened(finder))
        for name, sample in zip(SAMPLES, (fitted.held_out, fitted.in_sample)):
            files.write_arrays(name, by_key(sample))
    sizes = {name: _table_sizes(folder / name) for name in tables}
    manifest = {
        "statistic": fitted.scorer.statistic,
        "sequence": sequence,
        "sources": list(fitted.scorer.sources),
        "finders": list(fitted.finders),
    }
    files.write_manifest("model.json", manifest | {METADATA: fitted.metadata.to_json(), "tables": sizes})
    save_verdicts(model, folder)
    if model.calibration:
        save_calibration(model, folder / CALIBRATION)
    return reopened(model, folder)


def save_verdicts(model: StoredModel, folder: Location) -> None:
    if model.reviewed:
        model.reviewed.write(folder / REVIEWED)
        checksums.seal(folder / REVIEWED)
    _save_weights(model, folder)


def _save_weights(model: StoredModel, folder: Location) -> None:
    if model.verdicts:
        weights = model.fitted.scorer.weights
        Files(folder).write_manifest(VERDICTS, {"told": model.verdicts, "weights": weights and by_key(weights)})


def _with_stored_weights(model: StoredModel, folder: Location) -> StoredModel:
    """The weights of `calibrate` go before those of `fit`."""
    for place in (each for each in (folder / CALIBRATION, folder) if (each / VERDICTS).exists()):
        found = manifests.read(place, VERDICTS)
        weights = formats.weights_of(found)
        return model.with_weights(from_keys(Weights, weights) if weights else None, found["told"])
    return model


def save_calibration(model: StoredModel, folder: Location) -> None:
    assert model.calibration
    _save_weights(model, folder)
    files = Files(folder)
    files.write_arrays("nulls", formats.arrays_of(model.calibration))
    files.write_manifest("calibration.json", {"model": model.fitted.metadata.id, "method": model.calibration.method})


def _with_tables(
    fitted: Fitted, folder: Location, sizes: dict[str, Any], calibration: Calibration | None
) -> StoredModel:
    rare_actions = ParquetTable(folder / "rare_actions", sizes["rare_actions"]) if sizes["rare_actions"] else None
    reviewed = ParquetTable(folder / REVIEWED) if (folder / REVIEWED).exists() else None
    history = ParquetTable(folder / "history", sizes["history"])
    return _with_stored_weights(StoredModel(fitted, history, rare_actions, calibration, reviewed=reviewed), folder)


def reopened(model: StoredModel, folder: Location) -> StoredModel:
    """Takes the tables of a copy that was just saved, which may have replaced the folder that they came from."""
    return _with_tables(model.fitted, folder, read_manifest(folder)["tables"], model.calibration)


def load_calibration(folder: Location, manifest: dict[str, Any]) -> Calibration:
    if not (folder / CALIBRATION).exists():
        raise UserError(f"the model in {folder} is not calibrated; run 'switchingflow calibrate --model-dir {folder}'")
    own = manifests.read(folder / CALIBRATION, "calibration.json")
    if own["model"] != manifest[METADATA]["id"]:
        raise damaged(folder, "its calibration belongs to another model")
    return formats.calibration_of(own, Files(folder / CALIBRATION, own["checksums"]).read_arrays("nulls"))


def _check_tables(folder: Location, manifest: dict[str, Any]) -> None:
    for table, sizes in manifest["tables"].items():
        if _table_sizes(folder / table) != sizes:
            raise damaged(folder, f"the files in {table}/ are not those that were written")


def is_whole(folder: Location) -> bool:
    """Says whether every file that the manifests list is there. A folder of a newer format is an error."""
    try:
        for part, name in ((folder / CALIBRATION, "calibration.json"), (folder, "model.json")):
            manifest = manifests.read(part, name)
            if not set(manifest["checksums"]) <= {each.name for each in part.children()}:
                return False
        _check_tables(folder, manifest)
    except Damaged:
        return False
    return True


def load(folder: Location, trusted: Collection[str | None], calibrated: bool = True) -> StoredModel:
    """A user's own class is imported only if the caller names it too: a folder alone runs no code."""
    manifest = read_manifest(folder)
    name = manifest[METADATA]["settings"]["model"]
    if name not in BUILT_IN and name not in trusted:
        raise UserError(
            f"the model in {folder} needs the Python class {name!r}; if you trust that code, pass it as --model"
        )
    _check_tables(folder, manifest)
    if fault := checksums.fault_in_tables(folder):
        raise damaged(folder, fault)
    files, manifest = formats.upgraded(Files(folder, manifest["checksums"]), manifest)
    for source in (each for each in manifest["sources"] if each not in evidence.BUILT_IN and each not in trusted):
        raise UserError(
            f"the model in {folder} needs the Python class {source!r}; if you trust that code, pass it as --sources"
        )
    kind = model_class(name)
    holdout_scorer = (
        _read_scorer(files, manifest, HOLDOUT_PREFIX, kind) if HOLDOUT_PREFIX in manifest["sequence"] else None
    )
    samples = (from_keys(Timelines, files.read_arrays(name)) for name in SAMPLES)
    fitted = Fitted(
        _read_scorer(files, manifest, "", kind),
        holdout_scorer,
        next(samples),
        next(samples),
        Metadata.from_json(formats.metadata_of(manifest)),
        {name: rebuilt(finders.BUILT_IN[name], files.read_arrays(f"finder-{name}")) for name in manifest["finders"]},
    )
    return _with_tables(fitted, folder, manifest["tables"], load_calibration(folder, manifest) if calibrated else None)
