"""Build an export in a temporary folder, check it, and only then copy it to its destination."""

import tempfile
from collections.abc import Iterable
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import torch

from batlight.data import Battery, StepSampler, Target
from batlight.data.battery import HORIZON_S
from batlight.data.trust import stream_causes
from batlight.errors import BatlightError, require_positive
from batlight.export.c.writer import CWriter
from batlight.export.check_data import Drive, batch_for
from batlight.export.resampler import TracedResampler
from batlight.export.sample_status import sample_causes
from batlight.export.step import NetworkStep, in_service
from batlight.io.atomic import atomic_write
from batlight.nn import Model
from batlight.nn.extended import extended, extension_of
from batlight.runs.checkpoint import Checkpoint
from batlight.runs.folder import write_json

DEFAULT_PREFIX = "batlight"

_LIMITS_SHARE = 0.01
_FURTHER_FACTOR = 10  # outputs beside the estimate and its bounds are less stable


def export(
    model: str | Path,
    output: str | Path,
    *,
    format: Literal["c", "onnx"],
    data: pd.DataFrame | None = None,
    period_s: float | None = None,
    prefix: str = DEFAULT_PREFIX,
    int8: bool = False,
    overwrite: bool = False,
    allow: Iterable[type] = (),
    rated_capacity_ah: float | None = None,
    series: int = 1,
    voltage_limits: tuple[float, float] | None = None,
    horizon_s: float = HORIZON_S,
    max_current_ampere: float | None = None,
) -> dict[str, Any]:
    """Write the files into the folder `output`, and give what its `model.json` holds.

    Args:
        model: A run folder, a checkpoint or a packaged model.
        output: A folder. Files of other names in it are left alone.
        format: C is for models that stream, and for those whose sampler has `firmware`.
        data: One cell's BDF table to check the export on. By default made-up signals.
        period_s: The time between the samples of a stream. It must divide the model's step,
            which is the default.
        prefix: The start of all names in the C code.
        int8: Store the large matrices of C as bytes.
        overwrite: Replace files of the same names.
        allow: Classes that the checkpoint may use although they are no plugins.
        rated_capacity_ah: For a stream, the battery's, if it is not the model's.
        series: For a stream, the number of cells in series. With a cell model, the export then
            takes the voltage of each, and gives what the pack can use.
        voltage_limits: With `horizon_s` and `max_current_ampere`, as for `estimate`.
    """
    network, output = Checkpoint.read(model).build_network(allow), Path(output)
    if format not in ("c", "onnx"):
        raise BatlightError(f"--format must be c or onnx, not {format!r}.")
    if format == "onnx" and (int8 or prefix != DEFAULT_PREFIX):
        raise BatlightError("--int8 and --prefix are for --format c.")
    size = rated_capacity_ah, series
    if size != (None, 1) and not isinstance(network.spec.sampler, StepSampler):
        raise BatlightError("--capacity and --series are for the export of a model that streams.")
    if isinstance(network.spec.sampler, StepSampler):
        network.spec.sampler.check_size(*size)
    battery = Battery(*size, voltage_limits, horizon_s, max_current_ampere)
    network = extended(network, battery.fully_wired())
    if output.exists() and not output.is_dir():
        raise BatlightError(f"{output} is a file. Name a folder.")
    with tempfile.TemporaryDirectory() as name, torch.no_grad():
        folder, spec = Path(name), network.spec
        facts: dict[str, Any] = {"format": format, "batlight": metadata.version("batlight")}
        facts |= {"output": spec.target.column, "training_ranges": dict(network.input_ranges)}
        writer = _writer(network, folder, format, prefix, int8)
        if isinstance(spec.sampler, StepSampler):
            facts |= _write_stream(writer, network, spec.sampler, data, period_s, size)
        elif format == "c" and (firmware := spec.sampler.firmware(network.input_ranges)):
            network.require(["export"], "Export")
            facts |= writer.write_samples(firmware, data)
        elif format == "c" or period_s is not None:
            raise BatlightError(
                f"This model reads whole {spec.sampler.unit}. C and --period are for models that "
                "stream: use --format onnx alone."
            )
        else:
            network.require(["export"], "Export")
            facts |= {"inputs": list(spec.channels), "length": spec.length}
            facts |= spec.sampler.describe() | writer.write_batch(batch_for(network, data))
        if battery.voltage_limits:
            facts |= {k: getattr(battery, k) for k in ("voltage_limits", "horizon_s")}
            facts["max_current_ampere"] = max_current_ampere
        if causes := sample_causes(network):
            facts["status_bits"] = dict(causes)
        facts["intervals"] = network.intervals and asdict(network.intervals)
        _require_agreement(facts["check"], spec.target, made_up=data is None)
        write_json(folder / "model.json", facts)
        _deliver(folder, output, overwrite)
    return facts


def _write_stream(
    writer: Any, network: Model, steps: StepSampler, data: Any, period_s: float | None, size: Any
) -> dict[str, Any]:
    network.require(["streaming", "export"], "The export of a stream")
    period_s = steps.period_s if period_s is None else period_s
    require_positive(period=period_s)
    factors = steps.factors(*size)
    to_model = None if (factors == 1).all() else factors
    extension = extension_of(network)
    resampler = TracedResampler(steps, network.input_ranges, period_s, to_model, extension)
    if data is None:
        drive = Drive.made_up(network, steps, period_s)
    else:
        drive = Drive.from_table(data, steps, period_s, factors, resampler.names[len(factors) :])
    if in_service(network):
        drive = drive.in_service(steps.max_gap_s)
    drive = drive if to_model is None else drive.of_battery(to_model)
    facts = {"inputs": resampler.names, "period_s": period_s, "network_period_s": steps.period_s}
    facts |= {"rated_capacity_ah": size[0] or network.spec.rated_capacity_ah, "series": size[1]}
    if to_model is not None:
        by_name = dict(zip(steps.signals, to_model, strict=True))
        facts["training_ranges"] = {
            name: [float(limit / by_name.get(name, 1)) for limit in limits]
            for name, limits in network.input_ranges.items()
        }
    facts |= {"outputs": NetworkStep(network).columns, "max_gap_s": steps.max_gap_s}
    facts["status_bits"] = dict(stream_causes(network.causes))
    return facts | writer.write_stream(resampler, drive)


def _writer(network: Model, folder: Path, format: str, prefix: str, int8: bool) -> Any:
    if format == "c":
        return CWriter(network, folder, prefix, int8)
    try:
        from batlight.export.onnx_writer import OnnxWriter
    except ImportError as error:
        raise BatlightError(f"{error}. Install batlight's extra `onnx`.") from error
    return OnnxWriter(network, folder)


def _require_agreement(check: dict[str, Any], target: Target, made_up: bool) -> None:
    unit, tolerance = target.error_symbol, target.tolerance
    check |= {"tolerance": tolerance, "data": "made up" if made_up else "given", "unit": unit}
    if not check.get("limits_difference_share", 0) <= _LIMITS_SHARE:
        raise BatlightError(
            f"The export's limits differ from PyTorch's by {check['limits_difference_share']:.1%} "
            f"of their range, where {_LIMITS_SHARE:.0%} is allowed. Nothing was written."
        )
    further = dict.fromkeys(
        ["largest_further_difference", "largest_cell_difference"], _FURTHER_FACTOR
    )
    for key, factor in ({"largest_difference": 1} | further).items():
        if not check.get(key, 0) <= factor * tolerance:
            ending = ", or check it on a real file with --data." if made_up else "."
            raise BatlightError(
                f"The export differs from the PyTorch model by up to {check[key]:.3g} "
                f"{unit}, where {factor * tolerance:g} are allowed. Nothing was written. Run "
                f"batlight.testing's checks on its plugins{ending}"
            )


def _deliver(folder: Path, output: Path, overwrite: bool) -> None:
    files = sorted(folder.iterdir())
    for path in files:
        if (taken := output / path.name).exists() and (not overwrite or taken.is_dir()):
            raise BatlightError(f"{taken} already exists. Name another folder, or add --force.")
    output.mkdir(parents=True, exist_ok=True)
    for path in files:
        with atomic_write(output / path.name) as copy:
            copy.write(path.read_bytes())
