# The weights are sharded over the GPUs, for bases that do not fit on one. Change the count with --num_processes.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
mixed_precision: bf16
num_machines: 1
num_processes: 4
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_state_dict_type: FULL_STATE_DICT
  # Every process loads the weights, because each one merges the earlier stages' adapters into them.
  fsdp_cpu_ram_efficient_loading: false
