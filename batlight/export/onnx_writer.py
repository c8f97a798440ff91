"""ONNX, by torch's exporter, checked with onnxruntime."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import onnxscript.optimizer
import torch
from onnx.helper import make_graph, make_node
from torch import Tensor, nn

from batlight.data import Batch
from batlight.errors import BatlightError
from batlight.export.check_data import Drive, compare, compare_limits, with_ties
from batlight.export.resampler import TracedResampler
from batlight.export.step import NetworkStep, OneSample, WholeStep, in_service
from batlight.export.tracing import quietly, trace
from batlight.nn import Model

OPSET = 18


class OnnxWriter:
    def __init__(self, model: Model, folder: Path) -> None:
        self.model, self.folder = model, folder

    def write_batch(self, batch: Batch) -> dict[str, Any]:
        """Write a model that reads whole samples, and check it on those of the batch."""
        module = OneSample(self.model, batch)
        example = {name: values[0].clone() for name, values in module.given.items()}
        session = self._write(module, example, list(module.expected))
        vectors = {name: values.numpy() for name, values in module.given.items()}
        actual = [np.stack(session.run(None, sample), -1) for sample in _rows(vectors)]
        first, *others = module.expected.values()
        expected = np.stack([first, *others], -1) if others else first
        facts = self._check(vectors, actual, expected, module.further)
        return facts | {"outputs": list(module.expected)}

    def write_stream(self, resampler: TracedResampler, drive: Drive) -> dict[str, Any]:
        network = NetworkStep(self.model)
        step, vectors = WholeStep(resampler, network), {"inputs": drive.samples}
        example = {"inputs": torch.tensor(drive.samples[0]), "state": step.initial_state()}
        serves = in_service(self.model)  # other graphs keep their two released outputs
        columns, further = (
            (network.columns, network.further) if serves else (network.columns[:1], 0)
        )
        own, columns = len(columns), [*columns, *network.requested]
        outputs, expected = [*columns, "next_state"], drive.estimates(self.model, columns)
        if serves:
            example |= {"elapsed_s": torch.ones(1), "again": torch.zeros(1)}
            vectors["elapsed_s"] = drive.elapsed_s[:, None].astype(np.float32)
            outputs.append("more")
        else:
            expected = expected[:, 0]
        session = self._write(step, example, outputs)
        state, actual = step.initial_state().numpy(), []
        for sample in _rows(vectors):
            *values, state = session.run(None, sample | {"state": state})
            actual.append(np.hstack(values))
        actual = list(with_ties(np.stack(actual), expected, network.numbers)[:, None])
        facts: dict[str, Any] = {"outputs": columns, "state_size": len(state)}
        if not network.requested:
            return self._check(vectors, actual, expected, further) | facts
        limits = compare_limits(np.concatenate(actual)[:, own:], expected[:, own:])
        facts |= self._check(vectors, actual, expected, further, own)
        return facts | {"check": facts["check"] | limits}

    def _write(self, module: nn.Module, example: Mapping[str, Tensor], outputs: list[str]) -> Any:
        """Write `model.onnx`, and give a session that runs it."""
        model, path = self.model, self.folder / "model.onnx"
        program = trace(module, list(example.values()), model)
        options: Any = {"input_names": list(example), "output_names": outputs, "verbose": False}
        options["optimize"] = False
        try:
            with quietly():
                converted: Any = torch.onnx.export(program, opset_version=OPSET, **options)
                # The full optimiser is slow, and gives two clips of one value the same name.
                onnxscript.optimizer.fold_constants(converted.model)
                onnxscript.optimizer.remove_unused_nodes(converted.model)
            proto = converted.model_proto
            graph = proto.graph
            for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
                del part.metadata_props[:]  # they hold tracebacks, with local paths
            foreign = [node.op_type for node in graph.node if node.domain]
            if "again" in example:
                graph.CopyFrom(_repeated(graph))
            onnx.checker.check_model(proto)
            onnx.save(proto, path)
            settings = onnxruntime.SessionOptions()
            settings.log_severity_level, settings.intra_op_num_threads = 3, 1
            session = onnxruntime.InferenceSession(path, settings, ["CPUExecutionProvider"])
        except Exception as error:  # three libraries, each with types of its own
            cause = str(error.__cause__ or error).strip().partition("\n")[0]
            parts = ", ".join(f"{key} {model.slot_name(key)!r}" for key in model.slots)
            raise BatlightError(f"ONNX cannot hold one of {parts}: {cause:.300}") from error
        if foreign:
            raise BatlightError(f"The model needs {foreign[0]}, no standard operator of ONNX.")
        return session

    def _check(
        self,
        vectors: dict[str, Any],
        actual: list[np.ndarray],
        expected: np.ndarray,
        further: int,
        first: int | None = None,
    ) -> dict[str, Any]:
        """Write the example and its test vectors, and compare the results: all, or the `first`."""
        np.savez_compressed(self.folder / "test_vectors.npz", **vectors, expected=expected)
        shutil.copy(Path(__file__).with_name("onnx_example.py"), self.folder / "example.py")
        size = (self.folder / "model.onnx").stat().st_size
        results = np.concatenate(actual).reshape(expected.shape)
        check = compare(results[..., :first], expected[..., :first], further)
        return {"opset": OPSET, "file_bytes": size, "check": check}


def _rows(vectors: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    return [dict(zip(vectors, row, strict=True)) for row in zip(*vectors.values(), strict=True)]


def _repeated(graph: onnx.GraphProto) -> onnx.GraphProto:
    """A graph that runs `WholeStep` again until it has reached the sample."""
    inputs, state, elapsed_s, again = graph.input
    *columns, next_state, more = graph.output
    scalar = onnx.helper.make_tensor_value_info
    numbering = [
        make_node("Cast", ["pass"], ["pass_number"], to=onnx.TensorProto.FLOAT),
        make_node("Constant", [], ["one_value"], value_ints=[1]),
        make_node("Reshape", ["pass_number", "one_value"], [again.name]),
    ]
    counters = [scalar("pass", onnx.TensorProto.INT64, []), scalar("go", onnx.TensorProto.BOOL, [])]
    given, results = [*counters, state], [more, next_state, *columns]
    body = make_graph([*numbering, *graph.node], "one_pass", given, results, graph.initializer)
    body = onnx.compose.add_prefix_graph(body, "inner_")
    outer_names = {f"inner_{value.name}": value.name for value in (inputs, elapsed_s)}
    for node in body.node:
        node.input[:] = [outer_names.get(name, name) for name in node.input]
    passes = [f"{column.name}_by_pass" for column in columns]
    nodes = [
        make_node("Constant", [], ["yes"], value=onnx.numpy_helper.from_array(np.array(True))),
        make_node("Constant", [], ["last"], value_int=-1),
        make_node("Loop", ["", "yes", state.name], [next_state.name, *passes], body=body),
        *(make_node("Gather", [p, "last"], [c.name]) for p, c in zip(passes, columns, strict=True)),
    ]
    return make_graph(nodes, graph.name, [inputs, state, elapsed_s], [*columns, next_state])
