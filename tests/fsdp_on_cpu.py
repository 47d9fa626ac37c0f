"""`kept`, sharded by FSDP on CPU processes. accelerate turns FSDP on for GPUs alone, so this does it by hand."""

from accelerate.state import AcceleratorState, PartialState
from accelerate.utils import DistributedType
from torch.distributed.tensor import DTensor

from kept.cli import main
from kept.training.stages import StageTrainer

_initialise, _measure = AcceleratorState.__init__, StageTrainer.measure


def _with_fsdp(self, *arguments, fsdp_plugin=None, **options):
    _initialise(self, *arguments, fsdp_plugin=fsdp_plugin, **options)
    if fsdp_plugin is not None:
        self.distributed_type = PartialState._shared_state["distributed_type"] = DistributedType.FSDP
        self.fsdp_plugin = fsdp_plugin


def _measure_sharded(self, model, inputs):
    assert not model.training or any(isinstance(weight, DTensor) for weight in model.parameters())
    return _measure(self, model, inputs)


if __name__ == "__main__":
    AcceleratorState.__init__ = _with_fsdp
    StageTrainer.measure = _measure_sharded
    main()
