"""Measurements for a Lightning `Trainer`."""

from collections.abc import Iterator

from lightning.pytorch import LightningDataModule

from lodlearn.data.measurements import Measurements
from lodlearn.errors import InputError


class MeasurementsDataModule(LightningDataModule):
    """One epoch is one step on all measurements, because even a half-batch step searches its line on all of them.

    Args:
        validation: further measurements, which are scored after every step and never fitted.
    """

    def __init__(self, measurements: Measurements, validation: Measurements | None = None) -> None:
        super().__init__()
        if not isinstance(measurements, Measurements):
            raise InputError("MeasurementsDataModule needs Measurements(u, f=...) or read_measurements(path).")
        if not isinstance(validation, Measurements | None):
            raise InputError("validation must be Measurements(u, f=...) or read_measurements(path).")
        self.measurements, self.validation = measurements, validation

    def train_dataloader(self) -> "_SingleBatch":
        return _SingleBatch(self.measurements)

    def predict_dataloader(self) -> "_SingleBatch":
        return _SingleBatch(self.measurements)


class _SingleBatch:
    # Lightning would take a list for several loaders, and would give a DataLoader a distributed sampler.
    def __init__(self, batch: Measurements) -> None:
        self._batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Measurements]:
        yield self._batch
