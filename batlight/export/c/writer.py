"""Write a C export with its example and its test vectors, and check and measure it."""

import zlib
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from batlight.data import Cause, Firmware
from batlight.data.guard import MAX_HASTE
from batlight.data.trust import hasty_status, stream_causes
from batlight.export.c import toolchain
from batlight.export.c.constants import rounded
from batlight.export.c.source import Translator, in_state, render, unique_names
from batlight.export.c.values import Stored
from batlight.export.check_data import SHOWN, Drive, compare, compare_limits, with_ties
from batlight.export.resampler import TracedResampler
from batlight.export.sample_status import sample_causes
from batlight.export.step import BLOCK_VERSION, NetworkStep, OneSample, OnRequest, in_service
from batlight.io import TIME
from batlight.io.writing import write_table
from batlight.nn import FINDING, Model
from batlight.nn.extended import without_limits

_SAVED_FRAME_BYTES = 12  # version, model and checksum


class _Block(NamedTuple):
    """One version of the saved block."""

    version: int
    parts: list[str]
    size: int
    model_id: int  # it depends on the weights, the battery and the parts, but not on --period

    @classmethod
    def of(
        cls, version: int, identity: str, parts: list[str], state: dict[str, Stored]
    ) -> "_Block":
        sizes = {name: state[name].size_bytes for name in parts}
        about = f"{identity} {list(sizes.items())}"
        return cls(
            version, parts, _SAVED_FRAME_BYTES + sum(sizes.values()), zlib.crc32(about.encode())
        )


def _layouts(network: NetworkStep) -> list[tuple[int, list[str]]]:
    """The version and the parts of each block that it restores. It saves the last."""
    plain = NetworkStep(without_limits(network.model))
    versions = range(BLOCK_VERSION if plain.extension else 1, BLOCK_VERSION + 1)
    layouts = [
        (version, plain.saved(version)) for version in versions if plain.saved(BLOCK_VERSION)
    ]
    return layouts + [(BLOCK_VERSION, network.saved(BLOCK_VERSION))] * bool(network.requested)


class _Pack(NamedTuple):
    cells: int
    columns: list[str]  # FINDING is the last
    findings: dict[str, Cause]  # by the name of each one's bit


class _ResultsAsVector(nn.Module):
    def __init__(self, sample: OneSample) -> None:
        super().__init__()
        self.sample = sample

    def forward(self, inputs: Tensor) -> tuple[Tensor]:
        results = self.sample.as_floats(inputs, torch.zeros(len(inputs)))
        return (torch.cat(list(results.values())),)


class CWriter:
    """With `int8`, C is checked against the rounded model, and that against the original."""

    def __init__(self, model: Model, folder: Path, prefix: str, int8: bool) -> None:
        self.original, self.folder, self.prefix, self.int8 = model, folder, prefix, int8
        self.model = rounded(model) if int8 else model
        self.translator = Translator(self.model, prefix, int8)
        version = metadata.version("batlight")
        self.title = f"{model.spec.target.label}, written by batlight {version}"

    def write_stream(self, resampler: TracedResampler, drive: Drive) -> dict[str, Any]:
        model, network = self.model, NetworkStep(self.model)
        state = self._translate_stream(resampler, network)
        battery = "" if resampler.to_model is None else f" {resampler.to_model.tolist()}"
        identity = model.fingerprint() + battery
        blocks = [
            _Block.of(version, identity, resampler.lasting + parts, state)
            for version, parts in _layouts(network)
        ]
        saved_bytes = max((block.size for block in blocks), default=0)
        expected, cells = drive.results(model, network.columns + network.requested)
        limits = self._translate_limits(network)
        pack = self._translate_cells(network) if cells.size else None
        clipping = ["at_least", "at_most"] if model.spec.target.limits else []
        self._write_sources(
            "stream",
            resampler.names,
            network.columns,
            title=f"{self.title} from: {', '.join(map(model.slot_name, model.slots))}",
            definitions=self.translator.definitions(clipping),
            spec=model.spec,
            resampler=resampler,
            outputs=network.names,
            fields=state,
            pack=pack,
            limits=limits,
            starts_at_zero=not any(first.any() for first in network.renewed(cold=True).values()),
            saved=blocks,
            saved_bytes=saved_bytes,
            samples=drive.samples[:SHOWN].tolist(),
            elapsed_s=drive.elapsed_s[:SHOWN],
            expected=expected[:SHOWN, 0],
        )
        vectors = pd.DataFrame(drive.samples, columns=resampler.names)
        if in_service(model):
            vectors["elapsed_s"] = drive.elapsed_s
        original = drive.estimates(self.original, network.columns)[:, 0] if self.int8 else None
        wanted = pd.DataFrame(expected, columns=network.columns + limits)
        facts = self._check(
            drive, None, vectors, wanted, network.further, original, cells, len(limits)
        )
        facts |= {"limit_outputs": limits} if limits else {}
        facts |= (
            {"cell_outputs": pack.columns, "finding_bits": dict(pack.findings.values())}
            if pack
            else {}
        )
        facts["memory"] |= {"saved_bytes": saved_bytes} if blocks else {}
        return facts

    def _translate_stream(
        self, resampler: TracedResampler, network: NetworkStep
    ) -> dict[str, Stored]:
        """Add the functions of a stream, and give the fields of their state."""
        sampling, learned = resampler.initial_state(), network.initial_state()
        learned = dict(zip(unique_names(learned, sampling), learned.values(), strict=True))
        latest = {"latest": torch.zeros(len(network.names))}
        given = {"inputs": torch.zeros(len(resampler.names))}
        given |= {name: torch.zeros(1) for name in ("elapsed_s", "again", "estimate")}
        outputs = resampler(*given.values(), *sampling.values())
        taken = dict(zip(resampler.outputs, outputs, strict=False))
        passed = {name: taken[name] for name in resampler.outputs[:-2]}
        self.translator.add_function("take_sample", resampler, given, sampling, taken, sampling)
        self.translator.add_function("run_network", network, passed, learned, {}, latest | learned)
        names = dict(zip(network.initial_state(), learned, strict=True))
        for function, cold in (("start_cold", True), ("start_after_gap", False)):
            values = {names[name]: first for name, first in network.renewed(cold).items()}
            self.translator.add_assignments(function, values)
        return in_state(sampling | latest | learned)

    def _translate_limits(self, network: NetworkStep) -> list[str]:
        if network.extension and network.requested:
            self._translate_request(
                "find_limits", network, OnRequest(network.extension, "on_request")
            )
        return network.requested

    def _translate_request(self, name: str, network: NetworkStep, module: OnRequest) -> None:
        state = network.initial_state()
        read = {part: state[part] for part in network.parts_of()}
        results = {column: values.flatten() for column, values in module.columns.items()}
        self.translator.add_function(name, module, {}, read, results, {})

    def _translate_cells(self, network: NetworkStep) -> _Pack:
        assert network.extension is not None
        self._translate_request(
            "find_cells", network, module := OnRequest(network.extension, "per_cell")
        )
        findings = {f"{self.prefix}_{k.name}".upper(): k for k in network.extension.findings}
        return _Pack(len(module.columns[FINDING]), list(module.columns), findings)

    def write_samples(self, firmware: Firmware, data: pd.DataFrame | None) -> dict[str, Any]:
        """C reads the whole log, and is compared with Python at the last row of each sample."""
        table, spec = firmware.made_up_table if data is None else data, self.model.spec
        rows = firmware.rows(table)
        rows = rows[np.isfinite(rows[:, 0])]
        samples, _ = spec.sampler.find_in_use(table, self.model.input_ranges)
        ends = np.searchsorted(rows[:, 0], [sample.keys[TIME] for sample in samples], "right") - 1
        rows[:, 0] = np.diff(rows[:, 0], prepend=rows[0, 0])
        batch = spec.sampler.batch(samples)
        module = OneSample(self.model, batch)
        wanted = pd.DataFrame(module.expected, ends)
        given = {"inputs": batch.inputs[0].clone()}
        results = {"results": torch.zeros(len(module.expected))}
        network = _ResultsAsVector(module)
        self.translator.add_function("run_network", network, given, {}, results, {})
        gathering = firmware.functions.replace("PREFIX_", f"{self.prefix}_")
        self._write_sources(
            "samples",
            firmware.signals,
            list(wanted),
            title=self.title,
            definitions=[*self.translator.definitions(), gathering],
            firmware=firmware,
            size=batch.inputs[0].numel(),
            rows=rows[: ends[0] + 1].tolist(),
            expected=wanted.iloc[0, 0],
        )
        drive = Drive(rows[:, 1:], rows[:, 0])
        vectors = pd.DataFrame(rows, columns=["elapsed_s", *firmware.signals])
        original = self.original(batch).numpy() if self.int8 else None
        facts: dict[str, Any] = {"inputs": list(firmware.signals), "outputs": list(wanted)}
        facts["rated_capacity_ah"] = spec.rated_capacity_ah
        return facts | self._check(drive, ends, vectors, wanted, module.further, original)

    def _write_sources(
        self, kind: str, signals: Sequence[str], columns: Sequence[str], **facts: Any
    ) -> None:
        """`kind` is the folder of the templates."""
        places = unique_names(f"{self.prefix}_{name}".upper() for name in signals)
        facts["inputs"] = dict(zip(places, signals, strict=True))
        causes = stream_causes(self.model.causes) if kind == "stream" else sample_causes(self.model)
        bits = unique_names((f"{self.prefix}_{name}".upper() for name, _ in causes), places)
        facts["causes"] = dict(zip(bits, causes, strict=True))
        facts |= {"hasty_status": hasty_status(self.model.causes), "max_haste": MAX_HASTE}
        facts |= {"columns": unique_names(columns), "target": self.model.spec.target}
        for name in ("model.h", "model.c", "main.c", "test_vectors.h"):
            (self.folder / name).write_text(render(f"{kind}/{name}", self.prefix, **facts), "ascii")

    def _check(
        self,
        drive: Drive,
        ends: np.ndarray | None,
        vectors: pd.DataFrame,
        wanted: pd.DataFrame,
        further: int,
        original: np.ndarray | None,
        cells: np.ndarray | None = None,
        limits: int = 0,
    ) -> dict[str, Any]:
        """Write the test vectors, and run C on them. `original` is the estimate before rounding."""
        write_table(vectors.join(wanted.add_prefix("expected_")), self.folder / "test_vectors.csv")
        ran = toolchain.run_with_cells(self.folder, self.prefix, drive, ends=ends)
        actual, state_bytes, own_cells = ran
        if ends is None:
            actual = with_ties(actual, wanted.to_numpy(), NetworkStep(self.model).numbers)
        pairs = (
            np.split(values, [wanted.shape[1] - limits], 1)
            for values in (actual, wanted.to_numpy())
        )
        usual, requested = zip(*pairs, strict=True)
        check = compare(usual[0], usual[1], further) | (
            compare_limits(*requested) if limits else {}
        )
        if cells is not None and cells.size:
            own_cells = with_ties(own_cells.reshape(cells.shape).T, cells.T, [-1])
            check["largest_cell_difference"] = compare(own_cells, cells.T, 0)["largest_difference"]
        if original is not None:
            shifts = np.abs(wanted.to_numpy()[:, 0] - original)
            check["int8_mean_shift"] = float(shifts.mean())
            check["int8_largest_shift"] = float(shifts.max())
        memory = toolchain.memory(self.folder, self.prefix, self.translator, state_bytes)
        return {"prefix": self.prefix, "int8": self.int8, "memory": memory, "check": check}
