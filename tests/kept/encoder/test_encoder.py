import math

import pytest
import torch
from torch.nn import functional
from transformers import AutoModel, SwinConfig, SwinModel

from kept import TFSFConfig, TFSFModel
from kept.losses import contrastive_loss
from kept.training.contrastive import Contrast, augmentation, new_encoder
from kept.training.recipe import load_recipe

SWIN = {"embed_dim": 8, "depths": [1] * 4, "num_heads": [1] * 4, "window_size": 2, "image_size": 64}


def tiny(**changes):
    torch.manual_seed(0)
    backbone = SwinConfig(**SWIN, out_indices=[1, 2, 3, 4])
    return TFSFModel(TFSFConfig(backbone_config=backbone, image_height=64, image_width=64, **changes)).eval()


@torch.no_grad()
def test_frame_features_are_the_papers_equations_as_written():
    model, image = tiny(), torch.rand(1, 3, 64, 64)
    grey = 0.299 * image[:, :1] + 0.587 * image[:, 1:2] + 0.114 * image[:, 2:]
    patches = functional.unfold(grey, 16, stride=16)
    amplitude = torch.stack([torch.fft.fft2(patch.view(16, 16)).abs().mean() for patch in patches[0].T])
    attended = functional.fold(patches * model.frequency.mlp(amplitude).sigmoid(), 64, 16, stride=16)
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    stages = model.backbone((image - mean) / std).feature_maps
    stacked = torch.cat([attended, *(functional.interpolate(stage, 64, mode="bilinear") for stage in stages)], dim=1)
    fused = functional.conv2d(stacked, torch.cat([part.weight for part in model.fusion], dim=1))
    assert len(stages) == 4
    torch.testing.assert_close(model.encode_frames(image), model.fusion_norm(fused).relu().mean(dim=(2, 3)))


@pytest.mark.parametrize("branches", ["both", "frequency", "spatial"])
def test_a_saved_encoder_gives_the_same_unit_vectors_and_tells_time(tmp_path, branches):
    model, clips = tiny(branches=branches), torch.rand(2, 7, 3, 64, 64) * torch.rand(2, 7, 1, 1, 1)
    model.save_pretrained(tmp_path)
    keys = AutoModel.from_pretrained(tmp_path)(clips)
    torch.testing.assert_close(keys, model(clips))
    assert (keys.shape, keys.norm(dim=1).tolist()) == ((2, 128), pytest.approx([1, 1]))
    assert not torch.equal(keys, model(clips.flip(1)))


def test_a_pretrained_backbones_weights_are_taken(tmp_path):
    pretrained = SwinModel(SwinConfig(**SWIN))
    pretrained.save_pretrained(tmp_path)
    encoder = new_encoder(load_recipe("default", [f"encoder.backbone={tmp_path}"]).encoder)
    wanted = pretrained.embeddings.patch_embeddings.projection.weight
    assert any(torch.equal(weight, wanted) for weight in encoder.backbone.parameters())
    assert encoder.backbone.channels == [8, 16, 32, 64]


def test_the_loss_takes_only_the_hardest_allowed_negatives():
    def unit(*similarities):
        return torch.tensor([[s, math.sqrt(1 - s**2)] for s in similarities])

    allowed = torch.tensor([[False, True, True, True]])
    loss = contrastive_loss(unit(1), unit(0.9), unit(0.99, 0.1, 0.8, 0.5), allowed, hard=2, temperature=0.5)
    assert loss.item() == pytest.approx(-math.log(math.exp(1.8) / (math.exp(1.8) + math.exp(1.6) + math.exp(1.0))))


def test_overlapping_clips_of_one_drive_are_no_negatives_in_the_batch_or_the_queue():
    contrast, views = Contrast(tiny(), load_recipe().encoder).train(), torch.rand(2, 2, 7, 3, 64, 64)
    near = torch.tensor([[0, 0], [0, 2000]])
    contrast.enqueue(contrast(views, near)["keys"], near)
    assert contrast(views, near)["loss"] == 0
    assert contrast(views, near + torch.tensor([0, 60_000]))["loss"] > 0  # the queue now holds negatives
    assert contrast.eval()(views, torch.tensor([[0, 0], [1, 0]]))["loss"] > 0


def test_one_augmentation_serves_a_whole_clip():
    clip = torch.rand(1, 3, 64, 64).repeat(7, 1, 1, 1)
    view = augmentation(load_recipe("paper").encoder, tiny().config)(clip)
    torch.testing.assert_close(view, view[:1].expand_as(view))
    assert not torch.allclose(view, clip)
