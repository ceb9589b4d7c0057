"""The model folder: Parquet and JSON only, described in docs/output.md."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from switchingflow import __version__
from switchingflow.calibration.reference import Calibration
from switchingflow.changes.baseline import Baseline
from switchingflow.data.sequences import Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.evidence.combining import Scorer
from switchingflow.evidence.magnitudes import Magnitudes
from switchingflow.evidence.sequence.refine.classifier import Classifier
from switchingflow.evidence.sequence.refine.examples import FOLD_RUN
from switchingflow.evidence.sequence.refine.features import format_1_names
from switchingflow.evidence.sequence.refine.mixture import FORMAT_1_MIXTURE, Mixture
from switchingflow.evidence.sequence.refine.tables import Tables
from switchingflow.evidence.weights import Weights
from switchingflow.io.files import arrays
from switchingflow.io.files.locations import Location
from switchingflow.models import BUILT_IN, model_class
from switchingflow.models.base import NullModel
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.phases.fit.metadata import Metadata
from switchingflow.store import calibration_arrays
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ParquetTable

FORMAT = 3
CALIBRATION = "calibration"
VERDICTS, REVIEWED = "verdicts.json", "reviewed"
OPTIONS = "detector.json"  # the alpha or rate of a saved Detector
# Stored names never change, whatever the code calls these things.
METADATA, HOLDOUT_PREFIX, SAMPLES = "facts", "trial-", ("held-out-sample", "counted-sample")
STORED_NAMES = {"states": "notes", "history_index": "origins", "audiences": "tastes"}


class _Files:
    """The files of a folder, with the checksums by which its manifest vouches for them."""

    def __init__(self, folder: Location, checksums: dict[str, str] | None = None) -> None:
        self.folder, self.checksums = folder, checksums or {}

    def write(self, name: str, content: bytes) -> None:
        (self.folder / name).write(content)
        self.checksums[name] = hashlib.sha256(content).hexdigest()

    def read(self, name: str) -> bytes:
        if not (self.folder / name).exists():
            raise _damaged(self.folder, f"{name} is missing")
        content = (self.folder / name).read()
        if hashlib.sha256(content).hexdigest() != self.checksums.get(name):
            raise _damaged(self.folder, f"{name} is not as it was written")
        return content

    def write_arrays(self, name: str, values: dict[str, np.ndarray]) -> None:
        self.write(f"{name}.parquet", arrays.to_parquet(values))

    def read_arrays(self, name: str) -> dict[str, np.ndarray]:
        return arrays.from_parquet(self.read(f"{name}.parquet"))

    def has(self, name: str) -> bool:
        return f"{name}.parquet" in self.checksums

    def write_manifest(self, name: str, values: dict[str, Any]) -> None:
        manifest = {"format": FORMAT, "written_by": __version__, **values, "checksums": self.checksums}
        (self.folder / name).write_json(manifest | {"checksum": _checksum(manifest)})


def _stored(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {STORED_NAMES.get(name, name): array for name, array in values.items()}


def _named(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    names = {stored: name for name, stored in STORED_NAMES.items()}
    return {names.get(stored, stored): array for stored, array in values.items()}


def _checksum(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


class Damaged(UserError):
    """A file of a model folder is missing or changed."""


def _damaged(folder: Location, cause: str) -> Damaged:
    return Damaged(f"the model in {folder} is damaged or incomplete: {cause}; restore it from a copy, or fit again")


def _read_manifest(folder: Location, name: str) -> dict[str, Any]:
    if not (folder / name).exists():
        raise _damaged(folder, f"{name} is missing")
    try:
        manifest = (folder / name).read_json()
        newer = manifest["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise _damaged(folder, f"{name} cannot be read") from None
    if newer:
        raise UserError(
            f"the model in {folder} has format {manifest['format']}, newer than the {FORMAT} that "
            "this version reads; upgrade switchingflow"
        )
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise _damaged(folder, f"{name} is not as it was written")
    return manifest


def read_manifest(folder: Location) -> dict[str, Any]:
    if not folder.exists():
        raise UserError(f"the model folder {folder} does not exist; make one with 'switchingflow fit'")
    if (folder / "model" / "model.json").exists():
        raise UserError(f"{folder} is the output of a run; its model folder is {folder / 'model'}")
    return _read_manifest(folder, "model.json")


def read_metadata(folder: Location) -> tuple[Metadata, str]:
    """Also the name of the statistic that decides."""
    manifest = read_manifest(folder)
    return Metadata.from_json(manifest[METADATA]), manifest["statistic"]


def _table_sizes(table: Location) -> dict[str, int]:
    return {file.name: size for file, size in table.data_files()} if table.exists() else {}


def _write_scorer(files: _Files, prefix: str, scorer: Scorer) -> None:
    vocabulary, sink = scorer.model.vocabulary, io.BytesIO()
    columns = {
        "id": np.append(vocabulary.ids, 0),
        "action": pa.array([*vocabulary.names, None], pa.string()),
        "count": vocabulary.counts,
    }
    pq.write_table(pa.table(columns), sink, compression="zstd")
    files.write(f"{prefix}vocabulary.parquet", sink.getvalue())
    files.write_arrays(f"{prefix}parameters", scorer.model.save())
    for number, model in enumerate(scorer.fold_models, 1):
        files.write_arrays(f"{prefix}fold-{number}", model.save())
    if scorer.magnitudes:
        files.write_arrays(f"{prefix}magnitudes", scorer.magnitudes.save())
    if scorer.tables:
        files.write_arrays(f"{prefix}associations", _stored(scorer.tables.save()))


def read_vocabulary(folder: Location, manifest: dict[str, Any], prefix: str = "") -> Vocabulary:
    content = _Files(folder, manifest["checksums"]).read(f"{prefix}vocabulary.parquet")
    ids, names, counts = (np.array(each.to_numpy()) for each in pq.ParquetFile(pa.BufferReader(content)).read().columns)
    return Vocabulary(ids[:-1], names[:-1], counts)


def _read_scorer(files: _Files, manifest: dict[str, Any], prefix: str, kind: type[NullModel]) -> Scorer:
    vocabulary, settings = read_vocabulary(files.folder, manifest, prefix), manifest[METADATA]["settings"]
    folds = sorted(name.removesuffix(".parquet") for name in files.checksums if name.startswith(f"{prefix}fold-"))
    model, *fold_models = (kind.load(vocabulary, files.read_arrays(name)) for name in (f"{prefix}parameters", *folds))
    fresh = manifest.get("fresh_candidates", False)
    scorer = Scorer(
        model,
        manifest["statistic"],
        settings["samples"],
        settings["seed"],
        fold_models=fold_models,
        fresh_candidates=fresh,
        magnitudes=Magnitudes.load(files.read_arrays(name)) if files.has(name := f"{prefix}magnitudes") else None,
        uses_sequence=manifest.get("uses_sequence", True),
    )
    if not files.has("classifier"):
        return scorer
    tables = Tables.load(
        _named(files.read_arrays(f"{prefix}associations")), Metadata.from_json(manifest[METADATA]).shape
    )
    features = manifest.get("features") or format_1_names(tables.associations)
    mixture = Mixture(**manifest["mixture"]) if "mixture" in manifest else FORMAT_1_MIXTURE
    return dataclasses.replace(
        scorer,
        tables=tables,
        classifier=Classifier.load(
            files.read_arrays("classifier"), features, mixture, manifest.get("fold_run", FOLD_RUN)
        ),
    )


def save(model: StoredModel, folder: Location, alongside: Callable[[Callable[[], None]], Any]) -> StoredModel:
    """Writes into an empty folder, and returns the model with its tables read from there.

    `alongside` is the engine's.
    """
    fitted, files = model.fitted, _Files(folder)
    tables = {"history": model.history, "rare_actions": model.rare_actions}

    def write_tables() -> None:
        for name, table in tables.items():
            if table is not None:
                table.write(folder / name)

    with alongside(write_tables):
        _write_scorer(files, "", fitted.scorer)
        if fitted.holdout_scorer:
            _write_scorer(files, HOLDOUT_PREFIX, fitted.holdout_scorer)
        if fitted.scorer.classifier:
            files.write_arrays("classifier", fitted.scorer.classifier.save())
        if fitted.baseline:
            files.write_arrays("baseline", vars(fitted.baseline))
        for name, sample in zip(SAMPLES, (fitted.held_out, fitted.in_sample)):
            files.write_arrays(name, _stored(vars(sample)))
    sizes = {name: _table_sizes(folder / name) for name in tables}
    manifest: dict[str, Any] = {
        "statistic": fitted.scorer.statistic,
        "fresh_candidates": fitted.scorer.fresh_candidates,
        "uses_sequence": fitted.scorer.uses_sequence,
    }
    if classifier := fitted.scorer.classifier:
        manifest |= {
            "features": classifier.features,
            "fold_run": classifier.fold_run,
            "mixture": dataclasses.asdict(classifier.mixture),
        }
    files.write_manifest("model.json", manifest | {METADATA: fitted.metadata.to_json(), "tables": sizes})
    save_verdicts(model, folder)
    if model.calibration:
        save_calibration(model, folder / CALIBRATION)
    return reopened(model, folder)


def save_verdicts(model: StoredModel, folder: Location) -> None:
    if model.reviewed:
        model.reviewed.write(folder / REVIEWED)
    _save_weights(model, folder)


def _save_weights(model: StoredModel, folder: Location) -> None:
    if model.verdicts:
        weights = model.fitted.scorer.weights
        _Files(folder).write_manifest(VERDICTS, {"told": model.verdicts, "weights": weights and vars(weights)})


def _with_stored_weights(model: StoredModel, folder: Location) -> StoredModel:
    """Those of `calibrate` go before those of `fit`."""
    for place in (each for each in (folder / CALIBRATION, folder) if (each / VERDICTS).exists()):
        found = _read_manifest(place, VERDICTS)
        return model.with_weights(found["weights"] and Weights(**found["weights"]), found["told"])
    return model


def save_calibration(model: StoredModel, folder: Location) -> None:
    assert model.calibration
    _save_weights(model, folder)
    files = _Files(folder)
    files.write_arrays("nulls", calibration_arrays.to_arrays(model.calibration))
    files.write_manifest("calibration.json", {"model": model.fitted.metadata.id, "method": model.calibration.method})


def _with_tables(
    fitted: Fitted, folder: Location, sizes: dict[str, Any], calibration: Calibration | None
) -> StoredModel:
    rare_actions = ParquetTable(folder / "rare_actions", sizes["rare_actions"]) if sizes["rare_actions"] else None
    reviewed = ParquetTable(folder / REVIEWED) if (folder / REVIEWED).exists() else None
    history = ParquetTable(folder / "history", sizes["history"])
    return _with_stored_weights(StoredModel(fitted, history, rare_actions, calibration, reviewed=reviewed), folder)


def reopened(model: StoredModel, folder: Location) -> StoredModel:
    """With the tables of a copy that was just saved, which may have replaced the folder that they came from."""
    return _with_tables(model.fitted, folder, read_manifest(folder)["tables"], model.calibration)


def _timelines(arrays: dict[str, np.ndarray]) -> Timelines:
    """Format 1 has no gaps, times or attributes, and format 2 no values."""
    return Timelines.of(arrays["offsets"], arrays["keys"], arrays["ids"]).replace(**arrays)


def load_calibration(folder: Location, manifest: dict[str, Any]) -> Calibration:
    if not (folder / CALIBRATION).exists():
        raise UserError(f"the model in {folder} is not calibrated; run 'switchingflow calibrate --model-dir {folder}'")
    own = _read_manifest(folder / CALIBRATION, "calibration.json")
    if own["model"] != manifest[METADATA]["id"]:
        raise _damaged(folder, "its calibration belongs to another model")
    return calibration_arrays.from_arrays(
        own["method"], _Files(folder / CALIBRATION, own["checksums"]).read_arrays("nulls")
    )


def _check_tables(folder: Location, manifest: dict[str, Any]) -> None:
    for table, sizes in manifest["tables"].items():
        if _table_sizes(folder / table) != sizes:
            raise _damaged(folder, f"the files in {table}/ are not those that were written")


def is_whole(folder: Location) -> bool:
    """Whether every file that the manifests list is there. A folder of a newer format is an error."""
    try:
        for part, name in ((folder / CALIBRATION, "calibration.json"), (folder, "model.json")):
            manifest = _read_manifest(part, name)
            if not set(manifest["checksums"]) <= {each.name for each in part.children()}:
                return False
        _check_tables(folder, manifest)
    except Damaged:
        return False
    return True


def load(folder: Location, trusted_model: str | None, calibrated: bool = True) -> StoredModel:
    """A user's own model class is imported only if the caller names it too: a folder alone runs no code."""
    manifest = read_manifest(folder)
    name = manifest[METADATA]["settings"]["model"]
    if name not in BUILT_IN and name != trusted_model:
        raise UserError(
            f"the model in {folder} needs the Python class {name!r}; if you trust that code, pass it as --model"
        )
    _check_tables(folder, manifest)
    files, kind = _Files(folder, manifest["checksums"]), model_class(name)
    holdout_scorer = (
        _read_scorer(files, manifest, HOLDOUT_PREFIX, kind) if files.has(f"{HOLDOUT_PREFIX}parameters") else None
    )
    samples = (_timelines(_named(files.read_arrays(name))) for name in SAMPLES)
    fitted = Fitted(
        _read_scorer(files, manifest, "", kind),
        holdout_scorer,
        next(samples),
        next(samples),
        Metadata.from_json(manifest[METADATA]),
        Baseline(**files.read_arrays("baseline")) if files.has("baseline") else None,
    )
    return _with_tables(fitted, folder, manifest["tables"], load_calibration(folder, manifest) if calibrated else None)
