import math

import pytest
import torch
from av2.datasets.motion_forecasting.eval.submission import ChallengeSubmission
from safetensors.torch import load_file

from data_builders.reading.tracks import SampleStream
from data_builders.scenarios.cutting import TrackCut
from rag_tp import RagTpConfig, RagTpModel
from rag_tp.losses import winner_loss
from rag_tp.modeling import Fusion
from tests import scenario_builders as builders
from tests.launching import in_two_processes

TINY = """
extends: bundled
model: {hidden_size: 16, intermediate_size: 16, decoder_size: 32, point_size: 8, max_lanes: 4}
validation: 0.3
trainer: {eval_steps: 0.99, save_steps: 0.99, logging_steps: 0.99}
pretrain: {trainer: {max_steps: 40, per_device_train_batch_size: 32}}
finetune: {variations: {count: 2, entries: 50}, trainer: {max_steps: 80, per_device_train_batch_size: 32}}
traffic: {thinned: 0.0, resized: 0.0, trainer: {max_steps: 200, per_device_train_batch_size: 32, learning_rate: 1e-3}}
"""


@pytest.fixture(scope="module")
def training(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rag-tp")
    (folder / "tiny.yaml").write_text(TINY)
    SampleStream(["sim:0-11"], TrackCut(stride=10)).save(folder / "data")

    def arguments(out, *settings, data=folder / "data"):
        words = ["train", "--data", data, "--config", folder / "tiny.yaml", "--out", out, "--json"]
        return [*words, *(word for setting in settings for word in ("--set", setting))]

    return arguments


@pytest.mark.slow
def test_the_decoder_of_remembered_traffic_learns_where_places_were_recorded_twice(rag_tp_cli, training, tmp_path):
    briefly = "pretrain.trainer.max_steps=2", "finetune.trainer.max_steps=2"
    step = rag_tp_cli(*training(tmp_path, *briefly, data="sim:junction0-2/0-3"), "--stride", "2").json["steps"][
        "traffic"
    ]
    assert step["after"]["loss"] < 0.95 * step["before"]["loss"]
    assert load_file(tmp_path / "model.safetensors")["traffic.output.weight"].any()


@pytest.mark.slow
def test_one_command_trains_all_while_the_query_encoder_stays_frozen(rag_tp_cli, training, tmp_path):
    steps = rag_tp_cli(*training(tmp_path / "run")).json["steps"]
    assert list(steps) == ["pretrain", "knowledge", "finetune", "traffic"]
    assert steps["traffic"]["samples"] == 0  # these roads name no place
    assert steps["pretrain"]["after"]["loss"] < steps["pretrain"]["before"]["loss"]
    assert steps["finetune"]["after"]["min_fde"] < 0.8 * steps["finetune"]["before"]["min_fde"]
    assert rag_tp_cli(*training(tmp_path / "run")).json["steps"] == steps

    assert rag_tp_cli(*training(tmp_path / "again", f"base={tmp_path / 'run'}", "finetune.trainer.max_steps=5")).json
    first, again = (load_file(tmp_path / name / "model.safetensors") for name in ("run", "again"))
    assert all(torch.equal(first[name], again[name]) for name in first if name.startswith("pretrained."))
    assert not torch.equal(again["history_encoder.input.weight"], again["pretrained.history.input.weight"])
    assert rag_tp_cli(
        "evaluate", "sim:20", "--model", tmp_path / "again", "--kb", tmp_path / "run/knowledge_base", "--json"
    ).json


@pytest.mark.slow
def test_the_reranker_learns_to_keep_the_candidate_that_helps():
    torch.manual_seed(0)
    fusion = Fusion(RagTpConfig(hidden_size=16, num_experts=2))
    for parameter in (*fusion.gate_query.parameters(), *fusion.gate_key.parameters()):
        parameter.requires_grad_(False).zero_()  # the gate has the reranker's score alone to go by
    optimizer, shares = torch.optim.Adam(fusion.parameters(), 0.01), []
    for _ in range(150):
        # Only the first of eight candidates tells the answer, and only its key shows that.
        query, keys, values = torch.randn(64, 16) / 4, torch.randn(64, 8, 16) / 4, torch.randn(64, 8, 32) / 4
        keys[:, 0, 0] = 1.0
        context, kept, _ = fusion(query, keys, values, torch.ones(64, 8, dtype=torch.bool))
        optimizer.zero_grad()
        (context[:, 0] - 4 * values[:, 0, 0]).square().mean().backward()
        optimizer.step()
        shares.append((kept[:, 0] == 0).float().mean())
    assert shares[0] < 0.5 < 0.9 < shares[-1]


def test_the_loss_is_the_winners_laplace_likelihood():
    truth, modes = torch.zeros(1, 5, 2), torch.tensor([3.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, 5, 2)
    loss, winner = winner_loss(modes, torch.full((1, 2, 5, 2), 0.5), truth, 0.0)
    assert (winner.item(), loss.item()) == (
        1,
        pytest.approx(-torch.distributions.Laplace(1.0, 0.5).log_prob(torch.tensor(0.0)).item()),
    )
    assert winner_loss(modes, torch.full((1, 2, 5, 2), 0.5), truth, 1.0)[0] - loss == pytest.approx(math.sqrt(2))


def test_the_papers_sizes_are_the_default():
    model = RagTpModel(RagTpConfig())
    layer = model.pretrained.future.layers[3]
    assert (layer.self_attn.num_heads, layer.linear1.weight.shape, model.pretrained.history.tokens) == (
        8,
        (128, 128),
        40,
    )


@pytest.mark.slow
def test_a_map_free_model_without_retrieval_writes_a_submission(rag_tp_cli, training, tmp_path):
    settings = (
        "model.history_steps=50",
        "model.future_steps=60",
        "model.uses_lanes=false",
        "model.uses_retrieval=false",
    )
    short = ("pretrain.trainer.max_steps=2", "finetune.trainer.max_steps=2")
    assert rag_tp_cli(*training(tmp_path / "run", *settings, *short, data="sim:0-2")).json
    source, out = builders.write_argoverse(tmp_path), tmp_path / "submission.parquet"
    result = rag_tp_cli("predict", source, "--focal", "--model", tmp_path / "run", "--out", out, "--json").json
    assert result["settings"]["inputs"] == ["history"]
    assert ChallengeSubmission.from_parquet(out).predictions["ring"][1]["7"].shape == (6, 60, 2)


@pytest.mark.slow
def test_two_processes_train_as_one_does_at_the_same_global_batch(rag_tp_cli, training, tmp_path):
    def settings(batch):
        each = (
            "optimizer=trainer",
            "trainer.max_steps=3",
            "trainer.adam_epsilon=1e-3",
            f"trainer.per_device_train_batch_size={batch}",
        )
        return [f"{step}.{setting}" for step in ("pretrain", "finetune") for setting in each]

    assert rag_tp_cli(*training(tmp_path / "one", *settings(16))).json
    in_two_processes("rag_tp", *training(tmp_path / "two", *settings(8)))
    torch.testing.assert_close(
        *(load_file(tmp_path / n / "model.safetensors") for n in ("one", "two")), atol=1e-4, rtol=0
    )
