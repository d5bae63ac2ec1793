"""Sharing experiments among the processes of a distributed run."""

import torch.distributed
from lightning.pytorch import Trainer
from torch import Tensor

from lodlearn.inference.share import Share


def share_of(trainer: Trainer) -> Share:
    return Share(trainer.global_rank, trainer.world_size, _sum_over_ranks) if trainer.world_size > 1 else Share()


def _sum_over_ranks(tensor: Tensor) -> Tensor:
    torch.distributed.all_reduce(tensor)
    return tensor
