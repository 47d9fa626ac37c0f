"""Frozen PyTorch networks on a CPU, run by OpenVINO.

A heavy network is converted once, and is kept in the Hugging Face cache under a fingerprint of its weights.
"""

import hashlib
import io
import logging
import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from functools import cache, partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from timeit import timeit
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from huggingface_hub import constants
from torch import Tensor, nn

from data_builders.errors import InputError
from data_builders.files.outputs import staged_folder, write_text
from data_builders.progress import notices
from data_builders.runtime.weights import adapter_switches

SWITCH = "KEPT_OPENVINO"
"""With this environment variable at 0, PyTorch runs everything."""
HEAVY = 10_000_000
"""The number of weights from which a conversion is worth its seconds."""
_BYTES_A_WEIGHT = 10  # that a conversion needs: in float32 for the trace, and again as OpenVINO packs them
_KEPT_NETWORKS = 12
_ROUNDS, _CLEARLY_FASTER = 6, 0.95
_NETWORK_FILE = "network.xml"
_CONVERTING = Lock()


class Precision(NamedTuple):
    """How OpenVINO computes a network."""

    arithmetic: str
    has_int8_weights: bool = False
    group_size: int = 0
    """How many of a token's activations share a scale when they are rounded to 8 bits too. 0 leaves them unrounded."""

    def __str__(self) -> str:
        return "int8" if self.has_int8_weights else {"f32": "float32", "bf16": "bfloat16"}[self.arithmetic]


@cache
def _openvino() -> Any:
    os.environ.setdefault("OPENVINO_TELEMETRY_OPTOUT", "1")  # or it reports its use to Intel, without asking
    import openvino

    return openvino


@cache
def _core() -> Any:
    return _openvino().Core()


def _has_bfloat16() -> bool:
    return "BF16" in _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")


@contextmanager
def _quietly() -> Iterator[None]:
    """Tracing reads every attribute of a model, and so sets off warnings that say nothing to a user."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("transformers", "torch"))}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def _in_float32(module: nn.Module) -> Iterator[None]:
    """In a trace of bfloat16 weights every step is fixed to bfloat16, and OpenVINO can choose no other precision."""
    originals = {weight: weight.data for weight in module.parameters()}
    try:
        for weight, values in originals.items():
            weight.data = values.float()
        yield
    finally:
        for weight, values in originals.items():
            weight.data = values


def can_compile(module: nn.Module) -> bool:
    """Return whether `module` holds plain weights on the CPU, and there is memory to spare for a copy of them."""
    if os.environ.get(SWITCH) == "0":
        return False
    weights = list(module.parameters())
    is_plain = all(
        type(weight) is nn.Parameter and weight.is_cpu and weight.dtype in (torch.float32, torch.bfloat16)
        for weight in weights
    )
    has_room = _BYTES_A_WEIGHT * sum(weight.numel() for weight in weights) < psutil.virtual_memory().available
    return is_plain and has_room and find_spec("openvino") is not None


def _is_heavy(module: nn.Module) -> bool:
    return sum(weight.numel() for weight in module.parameters()) >= HEAVY


def is_worth_compiling(module: nn.Module) -> bool:
    return _is_heavy(module) and can_compile(module)


class _Traced(nn.Module):
    """A function as a module, since a trace may use no weights but its module's."""

    def __init__(self, function: Callable[..., Any], weights: nn.Module) -> None:
        super().__init__()
        self.function, self.weights = function, weights

    def forward(self, *inputs: Tensor) -> Any:
        return self.function(*inputs)


def _fingerprint(weights: nn.Module, described: Any) -> str:
    versions = [version(name) for name in ("openvino", "torch", "transformers")]
    summary = hashlib.sha256(repr((versions, described, weights, adapter_switches(weights))).encode())
    for tensor in (*weights.parameters(), *weights.buffers()):
        summary.update(tensor.detach().contiguous().flatten().view(torch.uint8).numpy().data)
    return summary.hexdigest()[:24]


def _made(make: Callable[[], Any]) -> Any:
    with _CONVERTING, _quietly():
        return make()


def _stored(folder: Path, make: Callable[[], Any]) -> Any:
    """Return the network that `folder` holds. If it is absent or damaged, make it, and keep it there if possible."""
    with suppress(RuntimeError, OSError):
        network = _core().read_model(folder / _NETWORK_FILE)
        os.utime(folder)
        return network
    network = _made(make)
    with suppress(InputError, OSError, RuntimeError):  # a cache that cannot be written only costs time
        with staged_folder(folder, replace=True) as scratch:
            _openvino().save_model(network, scratch / _NETWORK_FILE, compress_to_fp16=False)
        for unused in sorted(folder.parent.glob("[!.]*"), key=os.path.getmtime)[:-_KEPT_NETWORKS]:
            shutil.rmtree(unused)
    return network


def _with_int8_weights(network: Any) -> Any:
    """Rounding the weights needs no calibration frames, so the result does not depend on what was seen first."""
    import nncf

    nncf.disable_logging()
    with redirect_stdout(io.StringIO()):  # it draws a progress bar there
        return nncf.compress_weights(network.clone(), mode=nncf.CompressWeightsMode.INT8_ASYM)


def _request(network: Any, precision: Precision) -> Any:
    settings = {
        "INFERENCE_PRECISION_HINT": precision.arithmetic,
        "DYNAMIC_QUANTIZATION_GROUP_SIZE": str(precision.group_size),
        "INFERENCE_NUM_THREADS": torch.get_num_threads(),
        "ENABLE_CPU_PINNING": False,
    }
    return _core().compile_model(network, "CPU", settings).create_infer_request()


def _fastest(
    exact: Precision, request_for: Callable[[Precision], Any], example: Sequence[Tensor], folder: Path
) -> Precision:
    """Time the exact form and each 8-bit one on this processor, and note the fastest in the network's `folder`."""
    forms = [exact, Precision("f32", True, 32), Precision("f32", True, 128)]
    forms += [Precision("bf16", True, 128)] if _has_bfloat16() else []
    machine = [_core().get_property("CPU", name) for name in ("FULL_DEVICE_NAME", "OPTIMIZATION_CAPABILITIES")]
    note = folder / f"fastest-{hashlib.sha256(repr((machine, forms)).encode()).hexdigest()[:16]}"
    with suppress(OSError, ValueError, IndexError):
        return forms[int(note.read_text())]
    inputs, fastest, best = [each.contiguous().numpy() for each in example], exact, request_for(exact)
    for form in forms[1:]:  # two at a time, and in turn, so that other work on the machine slows both alike
        rival = request_for(form)
        seconds = [[timeit(partial(each.infer, inputs), number=1) for each in (best, rival)] for _ in range(_ROUNDS)]
        to_beat, taken = np.min(seconds, axis=0)
        if taken < _CLEARLY_FASTER * to_beat:
            fastest, best = form, rival
    with suppress(InputError):
        write_text(note, str(forms.index(fastest)))
    return fastest


class CompiledNetwork:
    """Is called as `function` is, with tensors, and returns a list of float32 tensors. Threads take turns at it.

    Args:
        function: computes with the parameters of `weights`, as they are now, which are float32 while it is traced.
        example: inputs of a usual size.
        settings: all else that decides what `function` computes. Its `repr` goes into the fingerprint.
        shapes: those of the inputs, with -1 where a size varies. None holds them to the example's.
        bfloat16: compute in bfloat16 if the processor has it.
        int8: use 8-bit weights, in whichever way is fastest on this processor, unless none is faster than without.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        weights: nn.Module,
        example: Sequence[Tensor],
        settings: Any,
        *,
        shapes: Sequence[Sequence[int]] | None = None,
        bfloat16: bool = False,
        int8: bool = False,
    ) -> None:
        sizes = [list(shape) for shape in shapes or [each.shape for each in example]]
        folder = (
            Path(constants.HF_ASSETS_CACHE) / "kept-driving" / "openvino" / _fingerprint(weights, (settings, sizes))
        )

        @torch.inference_mode(False)
        @torch.no_grad()
        def convert() -> Any:
            if _is_heavy(weights):
                notices.info("Converting a network for OpenVINO. That is done once.")
            inputs = tuple(each.clone() for each in example)
            with _in_float32(weights):
                traced = torch.jit.trace(_Traced(function, weights), inputs, check_trace=False)
                return _openvino().convert_model(traced, example_input=inputs, input=sizes, share_weights=False)

        exact = cache(partial(_stored, folder, convert) if _is_heavy(weights) else partial(_made, convert))
        rounded = cache(partial(_stored, Path(f"{folder}-int8"), lambda: _with_int8_weights(exact())))

        def request_for(precision: Precision) -> Any:
            return _request(rounded() if precision.has_int8_weights else exact(), precision)

        self.precision = Precision("bf16" if bfloat16 and _has_bfloat16() else "f32")
        if int8:
            self.precision = _fastest(self.precision, request_for, example, folder)
        self._request, self._lock = request_for(self.precision), Lock()

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        with self._lock:
            outputs = self._request.infer([each.contiguous().numpy() for each in inputs], share_inputs=True)
        return [torch.from_numpy(each) for each in outputs.to_tuple()]


def compile_network(*arguments: Any, **options: Any) -> CompiledNetwork | None:
    """Return a `CompiledNetwork` of these arguments, or None with a warning if OpenVINO cannot convert it."""
    try:
        return CompiledNetwork(*arguments, **options)
    except Exception as error:  # the tracer, the converter and the compiler each raise their own kinds
        cause = " ".join(str(error).split())[:200]
        notices.warning("OpenVINO cannot run a network (%s), so PyTorch runs it, which is slower.", cause)
        return None
