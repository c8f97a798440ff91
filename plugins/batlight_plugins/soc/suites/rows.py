"""Run a model on a log as it was measured."""

import numpy as np
import pandas as pd
import torch

from batlight.data import ESTIMATE, STATUS, Sample, StepSampler
from batlight.nn import Model
from batlight_plugins.soc.suites.cases import LABEL

ELAPSED_S = "elapsed_s"  # since the stream began
FIRST = "first"  # the estimate at that start; `Model.with_bounds` needs both
SECONDS = "seconds"  # the time that a row stands for; none if it follows a gap


def outputs_at_rows(model: Model, run: pd.DataFrame) -> pd.DataFrame:
    """What a stream gives after each row, also for a model that cannot stream.

    Only a fusion with feedback gets the labels, after its delay.
    """
    sampler: StepSampler = model.spec.sampler
    steps = sampler.resample(raw := sampler.raw_samples(run), model.input_ranges)
    data, spans = np.hstack([steps.means, steps.conditions]), steps.stretches()
    batches = [sampler.batch([Sample({}, data[span])]) for span in spans]
    if model.feedback_steps:
        labels = sampler.step_labels(raw, run[LABEL].to_numpy(), steps)
        for batch, span in zip(batches, spans, strict=True):
            batch.target = torch.tensor(labels[None, span]).float()
    parts = [
        {name: values[0].double().numpy() for name, values in outputs.items()}
        | {
            ELAPSED_S: batch.time_s[0].numpy(),
            FIRST: np.full(batch.time_s.shape[1], outputs[ESTIMATE][0, 0].item()),
        }
        for outputs, batch in zip(model.run_in_order(batches), batches, strict=True)
    ]
    names = (ESTIMATE, *model.extras, STATUS, ELAPSED_S, FIRST)
    at_steps = {name: np.hstack([np.nan, *(part[name] for part in parts)]) for name in names}
    rows = pd.DataFrame(sampler.at_samples(steps, at_steps) | {LABEL: run[LABEL].to_numpy()})
    seconds = np.diff(np.maximum.accumulate(raw[:, 0]), prepend=raw[0, 0])
    rows[SECONDS] = np.where(seconds > sampler.max_gap_s, 0, seconds) + 1e-6
    return rows.dropna(subset=ESTIMATE)
