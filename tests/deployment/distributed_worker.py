"""Run by torchrun. Each case returns what the test then compares across the processes."""

import datetime
import sys
import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from cpcmulti import ConformalClassifier, ConformalPredictor
from tests.support import items, labels_for, logits_for

LABELS = labels_for([61, 28, 8])  # 97 rows, so that both two and three shards are padded
OUTPUTS, TESTS = logits_for(LABELS, 3, 0), items(40, 3, 3)
IDS = LABELS * 100 + torch.arange(97) // 3
METHODS = {"wilcoxon": {}, "fused": {}, "observation": {"match_sizes": True}}


def summary(predictor):
    state = {name: tensor.tolist() for name, tensor in predictor.state_dict().items()}
    return state, predictor.p_values(TESTS).tolist()


def _shards(rank, edges):
    rows, found = slice(edges[rank], edges[rank + 1]), {}
    for method, options in METHODS.items():
        predictor = ConformalPredictor(method=method, **options)
        predictor.calibrate(OUTPUTS[rows], LABELS[rows], IDS[rows], distributed=True)
        found[method] = summary(predictor)
    return found


def uneven_shards(rank, count):
    return _shards(rank, [0, 5, 97] if count == 2 else [0, 5, 70, 97])


def a_rank_with_no_data(rank, count):
    return _shards(rank, [0, 0, 97] if count == 2 else [0, 50, 50, 97])


def _padded_loader():
    data = TensorDataset(OUTPUTS, LABELS, IDS)
    return DataLoader(data, batch_size=8, sampler=DistributedSampler(data, shuffle=True))


def padding_and_spread_observations(rank, count):
    return {
        method: summary(
            ConformalClassifier(nn.Identity(), method=method, **options)
            .calibrate(_padded_loader(), distributed=True)
            .predictor
        )
        for method, options in METHODS.items()
    }


def padding_of_outputs(rank, count):
    loader = _padded_loader()
    columns = [torch.cat(column) for column in zip(*loader, strict=True)]
    predictor = ConformalPredictor(method="wilcoxon")
    return {
        "wilcoxon": summary(predictor.calibrate(*columns, distributed=True, sampler=loader.sampler))
    }


def _failure(work):
    try:
        work()
    except (ValueError, RuntimeError, OSError) as error:
        return str(error)
    return None


def errors(rank, count):
    def broken_loader():
        yield OUTPUTS, LABELS
        if rank == 0:
            raise OSError("disk gone")

    predictor = ConformalPredictor().calibrate(OUTPUTS, LABELS)
    found = [
        _failure(lambda: predictor.calibrate(OUTPUTS, LABELS + 5 * (rank == 1), distributed=True)),
        _failure(
            lambda: ConformalClassifier(nn.Identity()).calibrate(broken_loader(), distributed=True)
        ),
        _failure(lambda: predictor.calibrate(OUTPUTS[:1], [rank], ["same"], distributed=True)),
        _failure(
            lambda: ConformalPredictor(seed=rank).calibrate(OUTPUTS, LABELS, distributed=True)
        ),
    ]
    return found, predictor.p_values(TESTS).tolist()


class Trainee(nn.Module):
    def __init__(self):
        super().__init__()
        self.network, self.predictor = nn.BatchNorm1d(3), ConformalPredictor()

    def forward(self, inputs):
        return self.network(inputs)


def rank_zero_alone(rank, count):
    model, found = nn.parallel.DistributedDataParallel(Trainee()), None
    if rank == 0:
        model.module.predictor.calibrate(OUTPUTS, LABELS)
        found = len(ConformalClassifier(model).calibrate([(OUTPUTS, LABELS)])(TESTS))
    model(OUTPUTS).sum().backward()  # DDP now copies rank 0's buffers to the others
    return found, model.module.predictor.is_calibrated


def tied_inputs(rank, count):
    predictor = ConformalPredictor().calibrate(torch.zeros(30, 3), [0] * 30, distributed=True)
    return predictor.input_p_values(torch.zeros(20, 3)).tolist()


SAME_AS_ONE_PROCESS = [
    uneven_shards,
    a_rank_with_no_data,
    padding_and_spread_observations,
    padding_of_outputs,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=120))
    place = dist.get_rank(), dist.get_world_size()
    cases = [*SAME_AS_ONE_PROCESS, errors, rank_zero_alone, tied_inputs]
    torch.save({case.__name__: case(*place) for case in cases}, f"{sys.argv[1]}/{place[0]}.pt")
    dist.destroy_process_group()
