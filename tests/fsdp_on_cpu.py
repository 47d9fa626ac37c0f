"""`kept`, sharded by FSDP on CPU processes. accelerate turns FSDP on for GPUs alone, so this does it by hand."""

from accelerate.state import AcceleratorState, PartialState
from accelerate.utils import DistributedType

from kept.cli import main

_initialise = AcceleratorState.__init__


def _with_fsdp(self, *arguments, fsdp_plugin=None, **options):
    _initialise(self, *arguments, fsdp_plugin=fsdp_plugin, **options)
    if fsdp_plugin is not None:
        self.distributed_type = PartialState._shared_state["distributed_type"] = DistributedType.FSDP
        self.fsdp_plugin = fsdp_plugin


if __name__ == "__main__":
    AcceleratorState.__init__ = _with_fsdp
    main()
