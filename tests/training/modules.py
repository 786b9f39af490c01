"""Lightning modules whose validation outputs are known, and a quiet trainer."""

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from cpcmulti.training import ConformalHook
from tests.training.toys import K, feed, plants

BEST_EPOCH = 2


def loader(data, columns=3, **options):
    return DataLoader(TensorDataset(*data[:columns]), 64, **options)


def at_epoch(data, epoch):
    """Outputs that point more to the true class until `BEST_EPOCH`, and then less."""
    boost = 1 - abs(epoch - BEST_EPOCH)
    return data._replace(outputs=data.outputs + boost * torch.eye(K)[data.labels])


def alone(data, given=("groups",), **options):
    """A plain hook's figures, rounded to float32 as Lightning logs them."""
    figures = feed(ConformalHook(**options), data, given).end_epoch()
    return {name: torch.tensor(value).item() for name, value in figures.items()}


class Learner(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(K, 9), nn.Dropout(), nn.Linear(9, K))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return self.network(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)

    def train_dataloader(self):
        return loader(plants(30), shuffle=True)


class Scripted(Learner):
    """Validates with the outputs of `at_epoch`, passed through `result`."""

    def __init__(self, result=lambda outputs, batch, index: outputs):
        super().__init__()
        self.result = result

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        data = plants(1)._replace(outputs=batch[0], labels=batch[1])
        return self.result(at_epoch(data, self.current_epoch).outputs, batch, dataloader_idx)


class History(lightning.pytorch.loggers.logger.DummyLogger):
    def __init__(self):
        super().__init__()
        self.epochs = []

    def log_metrics(self, metrics, step=None):
        self.epochs.append({name: value for name, value in metrics.items() if name != "epoch"})


def trainer(*callbacks, **options):
    checkpoints = any(isinstance(one, lightning.pytorch.callbacks.Checkpoint) for one in callbacks)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": History()}
    return lightning.Trainer(
        accelerator="cpu",
        callbacks=list(callbacks),
        enable_checkpointing=checkpoints,
        **quiet,
        **options,
    )
