"""Sharing work among the processes of `accelerate launch`. With one process, all of this does nothing."""

import gc
import os
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypeVar

from data_builders.arguments import require_counts, setting
from data_builders.errors import InputError
from data_builders.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

# The process group is made before a Trainer could set its limit, and all wait while one builds a knowledge base.
_LONGEST_WAIT = timedelta(hours=12)


def lacks_accelerator() -> bool:
    import torch

    return not torch.accelerator.is_available() or os.environ.get("ACCELERATE_USE_CPU", "").lower() == "true"


def process_state() -> Any:
    """Accelerate's view of this process: its device and its place among the others."""
    from accelerate import PartialState

    return PartialState(cpu=lacks_accelerator(), timeout=_LONGEST_WAIT)


def choose_device(name: str | None = None) -> Any:
    """`name`, or else this process's GPU, or else the CPU."""
    import torch

    if name is None:
        return process_state().device
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"{setting('device', str(name))}: is not available here. Try cpu, or cuda on a machine with a GPU."
        ) from error


def has_bfloat16(device: Any) -> bool:
    """Whether the device computes in bfloat16 itself. Emulated, it is several times slower than float32."""
    import torch

    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu":
        return True
    if hasattr(torch.cpu, "get_capabilities"):
        return any(has for name, has in torch.cpu.get_capabilities().items() if "bf16" in name)
    return torch.cpu._is_avx512_bf16_supported()  # all that an older PyTorch tells


def memory_of(device: Any) -> int:
    """Return the bytes of a CUDA device's memory, or for any other device those of the machine's."""
    import psutil
    import torch

    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return psutil.virtual_memory().total


def release_memory() -> None:
    """Give back what models that are no longer in use still hold, on the host and on a GPU."""
    import torch

    gc.collect()
    torch.cuda.empty_cache()


def send(tensor: Any, device: Any) -> Any:
    """`tensor` on `device`. Only CUDA copies without waiting: on MPS such a copy may read freed memory."""
    return tensor.to(device, non_blocking=device.type == "cuda")


def require_dtype(dtype: Any) -> str:
    name = str(dtype).removeprefix("torch.")
    if name not in ("auto", "float32", "bfloat16", "float16"):
        raise InputError(f"{setting('dtype')} is {name!r}. Choose auto, float32, bfloat16 or float16.")
    return name


def _gathered(work: Callable[[int, int], Result]) -> list[Result]:
    """Each process's `work(rank, processes)`. Bad input in one stops all, where it would leave them waiting."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        return [work(0, 1)]
    from accelerate.utils import gather_object

    state = process_state()
    outcome: Result | InputError
    try:
        outcome = work(state.process_index, state.num_processes)
    except InputError as error:
        outcome = error
    outcomes = gather_object([outcome])
    failures = [outcome for outcome in outcomes if isinstance(outcome, InputError)]
    if failures:
        raise failures[0]
    return outcomes


def wait_for_all() -> None:
    _gathered(lambda rank, processes: None)


def on_main_process(work: Callable[[], Any]) -> None:
    """Run `work` once; the other processes wait for it."""

    def once(rank: int, processes: int) -> None:
        if rank == 0:
            work()

    wait_for_all()  # no process may still be reading what `work` is about to change
    _gathered(once)


def map_sharded(
    work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item], batch_size: int, description: str
) -> list[Result]:
    """`work` on batches of `items`. Each process does a consecutive share, and gets all results in order."""
    require_counts(batch_size=batch_size)

    def share(rank: int, processes: int) -> list[Result]:
        mine = items[rank * len(items) // processes : (rank + 1) * len(items) // processes]
        starts = track(range(0, len(mine), batch_size), description, "batch")
        return [result for start in starts for result in work(mine[start : start + batch_size])]

    return [result for results in _gathered(share) for result in results]
