import math
import sys
from functools import partial

import numba
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from batlight.ops import (
    ScanInputs,
    dispatch,
    parallel,
    recurrence,
    scan_backend,
    selective_scan,
    selective_scan_reference,
    selective_scan_with_state,
)
from batlight.ops.cpu import compiler, openmp
from batlight.ops.cpu.scan import scan_op


def operands(batch, length, width, state, optional=True, softplus=True):
    sequence, projection = (batch, length, width), (batch, length, state)
    extras = (torch.randn(width), torch.randn(sequence), torch.rand(width)) if optional else ()
    inputs = ScanInputs(
        torch.randn(sequence),
        3 * torch.randn(sequence) if softplus else torch.rand(sequence),
        -3 * torch.rand(width, state),
        torch.randn(projection),
        torch.randn(projection),
        *extras,
        delta_softplus=softplus,
    )
    return inputs, torch.randn(batch, width, state)


def convert(inputs, function):
    return inputs.map_sequences(function).map_parameters(function)


def values_and_gradients(scan, inputs, state, dtype):
    def leaf(tensor):
        return tensor.detach().to(dtype).requires_grad_()

    inputs, state = convert(inputs, leaf), leaf(state)
    outputs = scan(inputs, state)
    generator = torch.Generator().manual_seed(1)
    weights = [torch.randn(output.shape, generator=generator).to(dtype) for output in outputs]
    leaves = [tensor for tensor in (*inputs, state) if isinstance(tensor, torch.Tensor)]
    return [*outputs, *torch.autograd.grad(outputs, leaves, weights)]


def reversed_reference(inputs, state):
    y, state = selective_scan_reference(inputs.map_sequences(lambda t: t.flip(1)), state)
    return y.flip(1), state


def assert_matches_reference(inputs, state, reverse=False, dtype=torch.float32):
    reference = reversed_reference if reverse else selective_scan_reference
    expected = values_and_gradients(reference, inputs, state, torch.float64)
    actual = values_and_gradients(
        lambda *args: selective_scan_with_state(*args, reverse), inputs, state, dtype
    )
    for ours, theirs in zip(actual, expected, strict=True):
        tolerance = 1e-5 * theirs.abs().max().item() + 1e-7
        torch.testing.assert_close(ours.double(), theirs, rtol=0, atol=tolerance)


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("scan", [selective_scan_reference, selective_scan_with_state])
def test_hand_worked_case(scan):
    def column(*values):
        return torch.tensor(values).reshape(1, -1, 1)

    # The state halves per unit of delta: 8 -> 4 + 1 * 1 * 2 = 6 -> 1.5 + 2 * 3 * 1 = 7.5.
    A, D = torch.tensor([[-math.log(2)]]), torch.tensor([10.0])
    inputs = ScanInputs(column(2.0, 1), column(1.0, 2), A, column(1.0, 3), column(1.0, -2), D)
    y, state = scan(inputs, column(8.0))
    assert y.flatten().tolist() == pytest.approx([6 + 20, -15 + 10])
    assert state.item() == pytest.approx(7.5)


@pytest.mark.parametrize("seed", range(40))
def test_values_and_gradients_match_the_reference(seed, threads):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    threads(int(rng.integers(1, 4)))
    sizes = ([1, 2, 3], [1, 2, 31, 32, 33, 64, 75], [1, 7, 16, 17, 48, 50], [1, 3, 16, 24])
    optional, softplus, reverse = (rng.random(3) < 0.6).tolist()
    inputs, state = operands(*(int(rng.choice(size)) for size in sizes), optional, softplus)
    assert_matches_reference(inputs, state, reverse)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [8, 16])
def test_bf16_sequences_match_the_reference_to_their_last_digit(lanes, monkeypatch):
    other = compiler.Host()
    other.lanes, other.has_avx512 = lanes, other.has_avx512 and lanes == 16
    monkeypatch.setattr(compiler, "host", lambda: other)

    def outcome(scan, inputs, weights):
        inputs = convert(inputs, lambda tensor: tensor.detach().requires_grad_())
        y, _ = scan(inputs, None)
        return y, *torch.autograd.grad(y, inputs[:-1], weights.to(y.dtype))

    for width, shift, reverse in ((48, -5, False), (21, -1, True), (21, 30, False)):
        inputs, _ = operands(2, 75, width, 7)
        inputs = inputs._replace(delta=inputs.delta / 3 + shift)  # slow to sudden decays
        inputs, weights = inputs.map_sequences(torch.Tensor.bfloat16), inputs.u.cos().bfloat16()
        reference = reversed_reference if reverse else selective_scan_reference
        expected = outcome(reference, convert(inputs, torch.Tensor.double), weights)
        actual = outcome(partial(selective_scan_with_state, reverse=reverse), inputs, weights)
        assert actual[0].dtype == torch.bfloat16
        for ours, theirs in zip(actual, expected, strict=True):
            rounding = 2**-8 if ours.dtype == torch.bfloat16 else 0
            tolerance = 1e-3 * theirs.abs().max().item() + 1e-7
            torch.testing.assert_close(ours.double(), theirs, rtol=rounding, atol=tolerance)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(dispatch, "scan_backend", lambda *_: dispatch.Backend.CHUNKED)
    monkeypatch.setattr(recurrence, "_runs_in_order", lambda *_: False)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("length", [1, 2, 3, 16, 17, 23, 70])
def test_the_parallel_scan_matches_the_reference(length, dtype):
    assert scan_backend("cpu", torch.float64) == scan_backend("mps") == "chunked PyTorch"
    assert_matches_reference(*operands(2, length, 5, 3, length % 3 > 0), length % 2 == 1, dtype)


@pytest.mark.usefixtures("as_on_a_gpu")
def test_the_parallel_scan_s_operator_calls_grow_far_slower_than_the_length():
    class Counter(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            self.calls += not operator.is_view
            return operator(*args, **kwargs or {})

    def calls(scan, length):
        inputs = convert(operands(1, length, 2, 2)[0], torch.Tensor.requires_grad_)
        with Counter() as counter:
            scan(inputs)[0].sum().backward()
        return counter.calls

    short, long = (calls(selective_scan_with_state, length) for length in (256, 4096))
    assert long < 6 * short < calls(selective_scan_reference, 256)


def test_saturated_steps_and_gates():
    inputs, state = operands(2, 40, 20, 4)
    assert_matches_reference(inputs._replace(delta=50 * inputs.delta, z=100 * inputs.z), state)


def test_long_memory_does_not_drift():
    inputs, state = operands(1, 2000, 4, 2, optional=False)
    assert_matches_reference(inputs._replace(delta=inputs.delta / 10 - 5), state)


def test_strided_and_broadcast_operands():
    inputs, state = operands(2, 9, 20, 3)
    expected = selective_scan_reference(inputs, state)[0]
    strided = inputs.map_sequences(lambda t: t.mT.contiguous().mT)
    strided = strided._replace(z=torch.cat([inputs.u, inputs.z], -1)[..., 20:].requires_grad_())
    y = selective_scan_with_state(strided, state)[0]
    torch.testing.assert_close(y, expected, rtol=1e-4, atol=1e-4)
    (broadcast,) = torch.autograd.grad(y.sum(), strided.z, retain_graph=True)
    assert torch.equal(broadcast, torch.autograd.grad(y, strided.z, torch.ones_like(y))[0])


def test_pieces_chained_by_state_equal_one_pass():
    inputs, _ = operands(2, 50, 18, 4)
    pieces, state = [], None
    for span in (slice(0, 1), slice(1, 1), slice(1, 50)):
        y, state = selective_scan_with_state(inputs.map_sequences(lambda t, s=span: t[:, s]), state)
        pieces.append(y)
    assert torch.equal(torch.cat(pieces, 1), selective_scan(inputs))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("name", "at"), [("u", (1, 3, 17)), ("delta", (1, 3, 17)), ("z", (1, 3, 17)), ("A", (17, 1))]
)
def test_nan_reaches_the_outputs_that_the_reference_says(name, at, dtype):
    inputs = operands(2, 6, 20, 3)[0].map_sequences(lambda t: (t / 3).to(dtype))
    getattr(inputs, name)[at] = math.nan
    assert torch.equal(selective_scan(inputs).isnan(), selective_scan_reference(inputs)[0].isnan())


def test_operands_that_do_not_fit_are_refused():
    inputs, state = operands(2, 6, 4, 3)
    with pytest.raises(ValueError, match=r"B must have the shape \(2, 6, 3\)"):
        selective_scan(inputs._replace(B=inputs.B[:, :5]))
    with pytest.raises(ValueError, match="initial_state must have"):
        selective_scan_with_state(inputs, state.mT)


@pytest.mark.slow
@pytest.mark.parametrize("gated", [True, False])
def test_operator_registration(gated):
    inputs, state = operands(2, 35, 18, 3)
    u, delta, A, B, C, D, z, bias, _ = inputs
    tensors = (u, delta, A.T, B, C, D, z if gated else None, bias, state.mT)
    leaves = [None if t is None else t.clone().requires_grad_() for t in tensors]
    assert set(torch.library.opcheck(scan_op, (*leaves, True, False, True)).values()) == {"SUCCESS"}


@pytest.mark.slow
@pytest.mark.parametrize("scan", [selective_scan_with_state, parallel.scan_in_chunks])
def test_memory_stays_far_below_the_full_state_history(scan):
    inputs, state = operands(1, 10_000, 16, 64)
    inputs = convert(inputs, torch.Tensor.requires_grad_)
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        scan(inputs, state)[0].sum().backward()
    events = profile.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    peak = np.cumsum([size for _, size in changes]).max()
    history = 4 * 10_000 * 16 * 64
    assert inputs.u.nbytes < peak < history / 2


@pytest.mark.skipif(sys.platform != "linux", reason="other systems use Numba's pool")
def test_the_jobs_run_on_the_threads_of_torch(threads, monkeypatch):
    counts, region, inputs = [], openmp.parallel_region(), operands(6, 100, 16, 2)[0]

    def counted(worker, words, count, flags):
        counts.append(count)
        region(worker, words, count, flags)

    monkeypatch.setattr(openmp, "parallel_region", lambda: counted)
    results = []
    for count in (1, 2, 3):
        threads(count)
        results.append(selective_scan(inputs))
    assert counts == [2, 3]
    assert all(torch.equal(results[0], other) for other in results[1:])


def test_numbas_pool_follows_the_thread_count_of_torch_and_is_restored(threads, monkeypatch):
    counts, callers_count, inputs = [], numba.get_num_threads(), operands(6, 100, 16, 2)[0]
    expected = selective_scan(inputs)
    monkeypatch.setattr(openmp, "parallel_region", lambda: None)
    monkeypatch.setattr(numba, "set_num_threads", counts.append)
    for count in (2, 3, 1):
        threads(count)
        counts.clear()
        assert torch.equal(selective_scan(inputs), expected)
        assert counts == [min(count, numba.config.NUMBA_NUM_THREADS), callers_count] * (count > 1)
        assert torch.get_num_threads() == count
