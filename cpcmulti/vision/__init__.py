"""Photos, data sets, networks and fine-tuning. Each name is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cpcmulti.vision.features import compute_features
    from cpcmulti.vision.finetune_last import finetune_last_layer
    from cpcmulti.vision.finetune_whole import finetune_network
    from cpcmulti.vision.images import open_photo
    from cpcmulti.vision.networks import Network
    from cpcmulti.vision.preprocessing import Preprocessing
    from cpcmulti.vision.pretrained import load_network, load_plantnet
    from cpcmulti.vision.readers import read_photos

__all__ = [
    "Network",
    "Preprocessing",
    "compute_features",
    "finetune_last_layer",
    "finetune_network",
    "load_network",
    "load_plantnet",
    "open_photo",
    "read_photos",
]

_MODULES = {
    "Network": "networks",
    "Preprocessing": "preprocessing",
    "compute_features": "features",
    "finetune_last_layer": "finetune_last",
    "finetune_network": "finetune_whole",
    "load_network": "pretrained",
    "load_plantnet": "pretrained",
    "open_photo": "images",
    "read_photos": "readers",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
