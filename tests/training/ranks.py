"""One process of `test_processes.py`: `python -m tests.training.ranks JOB RANK COUNT FOLDER`."""

import math
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils.data import DistributedSampler

from cpcmulti import training
from tests.training.toys import K, feed, plants, shuffled


def odd_plants():
    """301 inputs, which neither two nor three ranks share evenly, with many ties."""
    data = plants().take(slice(301))
    return data._replace(outputs=data.outputs.round())


def failure(work):
    try:
        work()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def plain(rank, count, folder):
    data, hook, results = odd_plants(), training.ConformalHook(distributed=True), {}
    results["lightning loaded"] = "lightning" in sys.modules
    uneven = data.keys.split([40, 0, 261])[rank]
    spread = shuffled(data, 0)[rank - 1 :: 2] if rank else []
    results["uneven"] = feed(hook, data, order=uneven).end_epoch()
    with torch.inference_mode():
        results["spread"] = feed(hook, data, ["groups"], order=spread).end_epoch()
    for given in ((), ("groups",), ("keys",)):
        for shuffle in (False, True):
            sampler = DistributedSampler(data.keys, shuffle=shuffle)
            feed(hook, data, given, order=list(sampler))
            results["padded", given, shuffle] = hook.end_epoch(sampler=sampler)
    sampler = DistributedSampler(range(1))
    results["only padding"] = feed(hook, data, order=list(sampler)).end_epoch(sampler=sampler)

    broken = data._replace(outputs=data.outputs * math.nan) if rank == 1 else data
    results["bad batch"] = failure(feed(hook, broken).end_epoch)
    results["forms differ"] = failure(feed(hook, data, ["groups"] * (rank == 2)).end_epoch)
    results["no data"] = failure(hook.end_epoch)
    results["after errors"] = feed(hook, data, order=uneven).end_epoch()
    if rank == 0:
        results["alone"] = feed(training.ConformalHook(), data).end_epoch()

    metrics = [training.Coverage(), training.SetSize(), training.ClassCoverage(K)]
    for metric in metrics if len(uneven) else ():
        metric.update(data.outputs[uneven] > 0, data.labels[uneven])
    results["metrics"] = [metric.compute().tolist() for metric in metrics]
    return results


def under_lightning(rank, count, folder):
    from lightning.fabric.plugins.environments import LightningEnvironment
    from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

    from tests.training.modules import Learner, Scripted, loader, trainer

    def ddp(*callbacks, **options):
        plugins = [LightningEnvironment()]
        return trainer(*callbacks, devices=count, strategy="ddp", plugins=plugins, **options)

    def logged(fit):
        return {name: value.item() for name, value in fit.callback_metrics.items()}

    data, results = odd_plants(), {}
    monitor = "val_size_m3/dataloader_idx_0"
    best, stop = ModelCheckpoint(folder, monitor=monitor), EarlyStopping(monitor, patience=1)
    fit = ddp(best, stop, training.ConformalCallback(), max_epochs=9)
    fit.fit(Scripted(), val_dataloaders=[loader(data), loader(data, 2, shuffle=True)])
    results["last"], results["best"] = logged(fit), best.best_model_path
    results["epochs"] = fit.current_epoch

    fit.validate(Scripted(), loader(data.take(slice(201)), 2, sampler=range(201)), verbose=False)
    results["validated"] = logged(fit)

    def validate(result):
        fit = ddp(training.ConformalCallback())
        fit.validate(Scripted(result), loader(data), verbose=False)
        return logged(fit)

    results["idle rank"] = validate(lambda outputs, *_: outputs if rank else None)
    results["bad step"] = failure(lambda: validate(lambda outputs, *_: {} if rank else outputs))

    for callbacks in ([], [training.ConformalCallback()]):
        torch.manual_seed(0)
        module = Learner()
        ddp(*callbacks, max_epochs=2).fit(module, val_dataloaders=loader(data))
        results["weights", len(callbacks)] = module.state_dict()
    return results


if __name__ == "__main__":
    job, rank, count, folder = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4])
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=count, rank=rank)
    with warnings.catch_warnings(record=True) as caught:
        results = {"plain": plain, "lightning": under_lightning}[job](rank, count, folder)
    results["warnings"] = [str(found.message) for found in caught]
    torch.save(results, folder / f"rank{rank}.pt")
    dist.destroy_process_group()
