"""One of the two processes of `test_processes.py`: `python -m ... RANK FOLDER`."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from cpcmulti.errors import InputError
from cpcmulti.vision import compute_features, finetune_network
from tests.vision.tiny import fitted_network, tiny_network


def failure(*arguments, **options):
    try:
        compute_features(*arguments, **options)
    except InputError as error:
        return str(error)


def work(rank, folder):
    paths, labels = [folder / f"{n}.png" for n in range(9)], [n % 3 for n in range(9)]
    cache, network, seen, results = folder / "cache", tiny_network(), [], {}
    with network.body.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        features = compute_features(network, [*paths, folder / "missing.png"], cache=cache)
    results["features"], results["unreadable"] = features.values, features.unreadable
    results["photos seen"] = sum(len(batch) for batch in seen if batch.any())
    results["single"] = compute_features(network, paths[:1]).values
    results["one fails"] = failure(network, paths, cache=paths[0] if rank else None)
    results["differ"] = failure(network, paths[rank:])
    if rank == 0:
        results["alone"] = compute_features(network, paths, distributed=False).values

    start, seen = fitted_network(paths, labels, cache=cache), []
    options = {"epochs": 2, "batch_size": 3}

    def stop_in_the_second_epoch(module, inputs):
        seen.append(inputs[0])
        if len(seen) == 7:
            raise KeyboardInterrupt

    start.head.register_forward_pre_hook(stop_in_the_second_epoch)
    results["start"] = start.state_dict()
    results["tuned"] = finetune_network(start, paths, labels, **options).state_dict()
    try:
        finetune_network(start, paths, labels, **options, cache=cache)
    except KeyboardInterrupt:
        resumed = finetune_network(start, paths, labels, **options, cache=cache)
        results["resumed"], results["batches"] = resumed.state_dict(), [x.detach() for x in seen]
    return results


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    torch.save(work(rank, folder), folder / f"rank{rank}.pt")
    dist.destroy_process_group()
