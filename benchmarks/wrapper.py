"""The wrapper, and the fused test, against a bare ResNet50: `python -m benchmarks.wrapper`."""

import json
import warnings
from dataclasses import replace
from functools import partial

import click
import timm
import torch

from benchmarks.measure import Work, choose_device, hardware, in_turn, peak_megabytes, seconds
from benchmarks.workload import Workload
from cpcmulti import ConformalClassifier


@click.command(help=__doc__)
@click.option("--device", "device_name", default="cpu", show_default=True)
@click.option("--rounds", type=click.IntRange(1), default=7, show_default=True)
@click.option("--items", type=click.IntRange(1), default=4, show_default=True, help="In a batch.")
def main(device_name: str, rounds: int, items: int) -> None:
    warnings.simplefilter("ignore")
    device, work = choose_device(device_name), Workload(device=device_name)
    network = timm.create_model("resnet50", num_classes=work.K).eval().to(device)
    images = torch.randn(items, work.m, 3, 224, 224, device=device)
    classifier = ConformalClassifier(network, input_ndim=3, check_values=device.type == "cpu")
    classifier.to(device).predictor.calibrate(*work.calibration)

    small = replace(work, K=100, n=3_000, B=1_000, m=3)
    fused = {f"fused, K = {w.K}": w for w in (small, replace(work, B=1_000, m=3))}
    works: dict[str, Work] = {
        "network": partial(network, images.flatten(0, 1)),
        "wrapper": partial(classifier, images),
        "network, one item": partial(network, images[0]),
        "sets, one item": partial(classifier.predictor, work.items[:1]),
    }
    if device.type == "cuda":
        works["network, compiled"] = partial(torch.compile(network), images.flatten(0, 1))
        works["wrapper, compiled"] = partial(torch.compile(classifier, fullgraph=True), images)
    with torch.no_grad():
        times = in_turn(works, rounds, device)
    calls = {name: partial(load.predictor("fused"), load.items) for name, load in fused.items()}
    first = {f"{name}, first call": seconds(call, device) for name, call in calls.items()}
    times |= first | {name: seconds(call, device) for name, call in calls.items()}

    # The network's time on 3,000 photos is scaled from its time on the batch.
    photos = times["network"] / (items * work.m) * small.B * small.m
    shares = {
        "wrapper / network": times["wrapper"] / times["network"],
        "sets / network, one item": times["sets, one item"] / times["network, one item"],
        **{f"{name} / network": times[name] / photos for name in (*fused, *first)},
    }
    memory = {name: peak_megabytes(call, device) for name, call in calls.items()}
    results = {"hardware": hardware(device), "seconds": times, "shares": shares, "peak MB": memory}
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
