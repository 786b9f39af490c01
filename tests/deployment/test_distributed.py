"""Two and three real gloo processes on loopback."""

import subprocess
import sys

import pytest
import torch

from tests.deployment import distributed_worker as worker
from tests.support import calibrated


@pytest.fixture(scope="module", params=[2, 3])
def ranks(request, tmp_path_factory):
    folder, count = tmp_path_factory.mktemp("ranks"), request.param
    launch = ["-m", "torch.distributed.run", f"--nproc-per-node={count}", "--rdzv-backend=c10d"]
    loopback = ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [sys.executable, *launch, *loopback, "-m", worker.__name__, str(folder)]
    subprocess.run(command, check=True, timeout=300, cwd=request.config.rootpath)
    return [torch.load(folder / f"{rank}.pt") for rank in range(count)]


@pytest.mark.parametrize("case", [case.__name__ for case in worker.SAME_AS_ONE_PROCESS])
def test_every_rank_ends_as_one_process_would(ranks, case):
    for method in ranks[0][case]:
        options = worker.METHODS[method]
        alone = calibrated(worker.OUTPUTS, worker.LABELS, worker.IDS, method=method, **options)
        assert [rank[case][method] for rank in ranks] == [worker.summary(alone)] * len(ranks)


def test_an_error_on_one_rank_reaches_all_and_loses_nothing(ranks):
    before = calibrated(worker.OUTPUTS, worker.LABELS).p_values(worker.TESTS).tolist()
    for rank in ranks:
        messages, p_values = rank["errors"]
        causes = ["out of range", "disk gone", "'same'", "seed differs"]
        assert all(cause in message for cause, message in zip(causes, messages, strict=True))
        assert p_values == before


def test_a_call_on_rank_zero_alone_returns(ranks):
    assert ranks[0]["rank_zero_alone"] == (len(worker.TESTS), True)
    assert ranks[1]["rank_zero_alone"] == (None, False)


def test_ranks_do_not_share_the_uniforms_of_their_test_inputs(ranks):
    assert len({str(rank["tied_inputs"]) for rank in ranks}) == len(ranks)
