import pytest

import kept
from tests.builders import write_nuscenes

BRIEF = {"warmup": [{"trainer": {"max_steps": 2}}], "skip": ["encoder"], "validation_samples": 2}
BRIEF |= {f"{stage}.trainer.max_steps": 1 for stage in "abc"} | {"index.clusters": 1}
TRAINING, VALIDATION = (1, 2, *range(4, 12), 61), 3


@pytest.fixture
def download(tmp_path):
    root = write_nuscenes(tmp_path / "nuscenes", [f"scene-{number:04d}" for number in (*TRAINING, VALIDATION)])
    (root / "v1.0-mini").rename(root / "v1.0-trainval")
    return root


def test_a_download_that_lacks_images_or_tables_is_refused_before_anything_is_written(download, tmp_path):
    (download / "samples" / "CAM_FRONT" / "scene-0061-3.png").unlink()
    with pytest.raises(kept.InputError, match=r"lacks 1 of \d+ key frames' images, such as .*scene-0061-3"):
        kept.reproduce(download, tmp_path / "run", config="paper-small")
    with pytest.raises(kept.InputError, match=r"must hold v1\.0-trainval"):
        kept.reproduce(download / "samples", tmp_path / "run", config="paper-small")
    costs = kept.reproduce(download, tmp_path / "run", config="paper-small", missing_images=True, dry_run=True)
    assert costs["estimate"].keys() == {"hours", "memory_gb", "disk_gb"}
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_tables_hold_the_paper_s_figures_beside_ours_and_a_second_run_repeats_nothing(download, tmp_path):
    first = kept.reproduce(download, tmp_path / "run", config="paper-small", overrides=BRIEF)
    ours = first["planners"]["top-2"]["l2"]["noavg"]["avg"]
    assert f"{ours:.2f} (0.70)" in (tmp_path / "run" / "tables.md").read_text()
    written = {file: file.stat().st_mtime_ns for file in (tmp_path / "run").rglob("*.jsonl")}
    assert (
        kept.reproduce(download, tmp_path / "run", config="paper-small", overrides=BRIEF)["tables"] == first["tables"]
    )
    assert {file: file.stat().st_mtime_ns for file in written} == written
