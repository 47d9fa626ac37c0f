# The model that ships with the package. `make bundled` trains it, on the simulator alone.
# It takes the last bundled model as its --base, whose encoders made the keys of users' knowledge bases.
extends: small
model: { hidden_size: 64, intermediate_size: 64, decoder_size: 128, max_lanes: 10, traffic_size: 64, traffic_uses_lanes: false }
pretrain: { trainer: { max_steps: 500 } }
knowledge: { clusters: 32, per_cluster: 40 }
finetune: { variations: { count: 8, entries: 500 }, trainer: { max_steps: 2000 } }
traffic: { resized: 0.3, trainer: { max_steps: 2000 } }
