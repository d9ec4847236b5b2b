"""The state of an unfinished run, as plain arrays in an .npz file. Nothing is pickled."""

import hashlib
import json
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.loop.criteria import Round
from breedreml._estimation.loop.likelihood import Derivatives
from breedreml._estimation.loop.maximize import Search
from breedreml._estimation.loop.updates import Visit
from breedreml._io.output.output_folder import flush_to_disk
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.signals import undisturbed

CHECKPOINT = "checkpoint.npz"
FORMAT_VERSION = 1


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _pack_round(finished: Round) -> list[float]:
    return [finished.loglik, finished.em_weight, finished.update_norm, finished.gradient_norm, *finished.vector]


def _unpack_round(row: Array) -> Round:
    loglik, em_weight, update_norm, gradient_norm, *vector = row.tolist()
    return Round(np.array(vector), loglik, em_weight, update_norm, gradient_norm)


def _pack_visit(visit: Visit) -> Array:
    return np.vstack([visit.vector, visit.derivatives.gradient, visit.derivatives.information])


def _unpack_visit(rows: Array) -> Visit:
    return Visit(vector=rows[0], derivatives=Derivatives(gradient=rows[1], information=rows[2:]))


def _search_state(search: Search) -> dict[str, Any]:
    return {
        "values": [covariance.values.tolist() for covariance in search.space.covariances],
        "free": [covariance.free.tolist() for covariance in search.space.covariances],
        "vector": search.vector.tolist(),
        "em_weight": search.em_weight,
        "pushed_out": search.pushed_out,
    }


@frozen
class Saved:
    state: dict[str, Any]
    arrays: dict[str, Array]

    @classmethod
    def of_effects(cls, effects: list[Array]) -> "Saved":
        return cls({"blocks": len(effects)}, {f"effects{k}": values for k, values in enumerate(effects)})

    def search(self, fresh: Search) -> Search:
        if "vector" not in self.state:
            return fresh
        parts = zip(fresh.space.covariances, self.state["values"], self.state["free"], strict=True)
        space = ParameterSpace(
            tuple(replace(c, values=np.array(values), free=np.array(free)) for c, values, free in parts)
        )
        rounds = [_unpack_round(row) for row in self.arrays["rounds"]]
        trail = [_unpack_visit(rows) for rows in self.arrays["trail"]]
        return Search(
            space, np.array(self.state["vector"]), self.state["em_weight"], self.state["pushed_out"], rounds, trail
        )

    def effects(self) -> list[Array]:
        return [self.arrays[f"effects{k}"] for k in range(self.state.get("blocks", 0))]


@frozen
class Checkpoint:
    """`identity` holds a digest of each input and of the model, which a resumed run must match."""

    path: Path
    scratch: Path
    identity: dict[str, str]

    def save(self, search: Search | None = None, effects: list[Array] | None = None) -> None:
        arrays: dict[str, Any] = {f"effects{k}": values for k, values in enumerate(effects or [])}
        state = {
            "program": "breedreml",
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "blocks": len(arrays),
        }
        if search:
            state |= _search_state(search)
            arrays["rounds"] = np.array([_pack_round(each) for each in search.rounds])
            arrays["trail"] = np.array([_pack_visit(each) for each in search.trail])
        with undisturbed():
            try:
                with self.scratch.open("wb") as file:
                    np.savez(file, state=np.frombuffer(json.dumps(state).encode(), np.uint8), **arrays)
                flush_to_disk(self.scratch)
                self.scratch.replace(self.path)
            finally:
                self.scratch.unlink(missing_ok=True)

    def read(self) -> Saved | None:
        """Whatever checkpoint is there. A file of that name that is not one is never overwritten."""
        if not self.path.exists():
            return None
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                arrays = dict(archive)
            state = json.loads(arrays.pop("state").tobytes())
            if state["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.path}: this checkpoint was made by a later release of breedreml. Upgrade, or remove it."
                )
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path} is damaged, or is not a breedreml checkpoint. Remove it, or choose another output folder."
            ) from None
        return Saved(state, arrays)

    def require_same_job(self, saved: Saved) -> None:
        earlier = saved.state["identity"]
        if changed := sorted(key for key in {*earlier, *self.identity} if earlier.get(key) != self.identity.get(key)):
            raise InputError(
                f"{self.path}: this checkpoint was made from other input (changed: {', '.join(changed)}). "
                "Run without --resume to start afresh."
            )
