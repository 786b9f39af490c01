"""A finished calibration, as the tensors of a `state_dict`, and back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from cpcmulti.errors import InputError
from cpcmulti.methods.base import Calibration, Method
from cpcmulti.scores import Softmax
from cpcmulti.settings import Settings, describe, rebuild

FORMAT_VERSION = 1

_DTYPES = {
    "header": torch.uint8,  # JSON, so that a state_dict holds nothing but tensors
    "labels": torch.int64,
    "groups": torch.int64,
    "scores": torch.float64,
    "ties": torch.int64,
    "summary": torch.float64,
}


def empty_tensors() -> dict[str, Tensor]:
    return {name: torch.empty(0, dtype=dtype) for name, dtype in _DTYPES.items()} | {
        "calls": torch.tensor(0)
    }


@dataclass(frozen=True)
class State:
    """A calibration's tensors, and what is read from them once so that no call has to wait."""

    settings: Settings
    method: Method
    num_classes: int
    labels: NDArray
    groups: NDArray
    tensors: Mapping[str, Any]

    def on(self, device: torch.device) -> Calibration:
        scores, ties, summary = (
            self.tensors[name].to(device) for name in ("scores", "ties", "summary")
        )
        return Calibration(
            self.labels,
            self.groups,
            scores,
            ties,
            summary,
            self.num_classes,
            self.settings.scorer,
            self.settings.seed,
            self.settings.smooth,
            self.settings.match_sizes,
        )


def signature(settings: Settings) -> dict[str, Any]:
    """The options that a calibration has no meaning without."""
    return {
        "method": settings.method and describe(settings.method),
        "score": describe(settings.scorer.score),
        "input_type": settings.scorer.input_type,
        "temperature": settings.scorer.temperature,
        "class_names": settings.class_names and list(settings.class_names),
        "seed": settings.seed,
    }


def make_state(settings: Settings, num_classes: int, tensors: Mapping[str, Tensor]) -> State:
    assert settings.method is not None
    header = {"version": FORMAT_VERSION, "num_classes": num_classes, **signature(settings)}
    encoded = torch.frombuffer(bytearray(json.dumps(header).encode()), dtype=torch.uint8)
    tensors = {**tensors, "header": encoded.clone().to(tensors["scores"].device)}
    labels, groups = (tensors[name].cpu().numpy().copy() for name in ("labels", "groups"))
    return State(settings, settings.method, num_classes, labels, groups, tensors)


def check_version(version: object, what: str) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "cpcmulti reads. Upgrade cpcmulti."
        )


def _merge(settings: Settings, saved: Mapping[str, Any]) -> Settings:
    """Options left at their defaults take the saved values, and the others must match them."""
    own = signature(settings)
    defaults = {"method": None, "score": describe(Softmax()), "temperature": 1, "class_names": None}
    for name in ("input_type", *defaults):
        chosen = name not in defaults or own[name] != defaults[name]
        if chosen and saved[name] is not None and own[name] != saved[name]:
            raise InputError(
                f"The calibration was made with {name} = {saved[name]}, but this predictor has "
                f"{own[name]}. Create it with the saved value, or calibrate it anew."
            )
    score = settings.scorer.score
    if own["score"] != saved["score"]:
        score = rebuild(saved["score"], "score")
    return replace(
        settings,
        method=settings.method or rebuild(saved["method"], "method"),
        scorer=replace(settings.scorer, score=score, temperature=saved["temperature"]),
        class_names=tuple(saved["class_names"] or ()) or settings.class_names,
        seed=saved["seed"],
    )


def _is_whole(state: State) -> bool:
    n, K, tensors = len(state.labels), state.num_classes, state.tensors
    summary = tensors["summary"]
    return (
        all(tensors[name].shape == (n,) for name in ("labels", "groups", "scores", "ties"))
        and (summary.shape in ((n,), (n, K))) == state.method.needs_evidence
        and bool(((state.labels >= 0) & (state.labels < K)).all())
        and bool(((state.groups >= 0) & (state.groups < n)).all())
        and not (tensors["scores"].isnan().any() or summary.isnan().any())
        and len(state.settings.class_names or range(K)) == K
    )


def read_state(settings: Settings, tensors: Mapping[str, Tensor]) -> State:
    """The state that saved `tensors` hold, for a predictor with these `settings`."""
    damaged = "The calibration is damaged, or does not fit class_names. Calibrate again."
    if tensors["scores"].dtype != torch.float64 or tensors["summary"].element_size() < 4:
        raise InputError(
            "The calibration was cast to a lower precision, which voids its guarantee. Save the "
            "state_dict as it is."
        )
    try:
        header = json.loads(tensors["header"].cpu().numpy().tobytes())
        check_version(header["version"], "The calibration")
        state = make_state(_merge(settings, header), header["num_classes"], tensors)
    except (KeyError, TypeError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(damaged) from error
    if not _is_whole(state):
        raise InputError(damaged)
    return state
