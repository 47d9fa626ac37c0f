"""Finding places by words, with an image-text model of random weights."""

import pytest
from safetensors.numpy import load_file

import kept
import memdccp
from data_builders.perception.words import ImageTextModel
from tests.helper_models import write_detector, write_image_text_model


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return write_image_text_model(tmp_path_factory.mktemp("clip"))


@pytest.fixture
def embedded(monkeypatch):
    """The frames that go through the model."""
    frames, embed = [], ImageTextModel.images
    monkeypatch.setattr(ImageTextModel, "images", lambda self, some: (frames.extend(some), embed(self, some))[1])
    return frames


def stored(memory):
    return {name for file in memory.folder.glob("features/*/*") for name in load_file(file)}


@pytest.mark.slow
@pytest.mark.parametrize("package", [kept, memdccp])
def test_embeddings_are_stored_at_first_use_and_follow_adding_and_removing(package, model, embedded, tmp_path):
    memory = package.build_knowledge_base("sim:course3/0", tmp_path / "kb")
    assert not stored(memory)
    places = memory.find("a bend", model=model)
    first = {frame.id for frame in embedded}
    assert stored(memory) == first
    assert [list(place) for place in places] == [["drive", "time", "score"]] * 5
    assert [place["score"] for place in places] == sorted((place["score"] for place in places), reverse=True)
    assert min(abs(a["time"] - b["time"]) for a in places for b in places if a is not b) >= 3

    embedded.clear()
    assert package.open_knowledge_base(memory.folder).find("a bend", model=model) == places
    assert not embedded
    memory.add("sim:course4/0")
    assert len({place["drive"] for place in memory.find("a bend", model=model, count=99)}) == 2
    assert stored(memory) - first == {frame.id for frame in embedded}
    memory.remove(drive="sim-course3/0")
    assert stored(memory) == {frame.id for frame in embedded}
    assert {place["drive"] for place in memory.find("a bend", model=model)} == {"sim-course4/0"}


def test_the_command_lists_places_shows_their_pictures_and_names_bad_input(kept_cli, model, tmp_path):
    memory, page = kept.build_knowledge_base("sim:course3/0", tmp_path / "kb", part="0:0.4").folder, tmp_path / "p.html"
    result = kept_cli("kb", "find", memory, "<i>a", "bend", "--model", model, "--report", page, "--json").json
    assert result["fits_well"] == (result["places"][0]["score"] >= 0.5)
    assert "Places like “&lt;i&gt;a bend”" in page.read_text()

    for file in memory.glob("features/*/*"):
        file.write_bytes(b"torn")
    again = kept_cli("kb", "find", memory, "<i>a bend", "--model", model, "--json")
    assert again.json["places"] == result["places"]
    assert "is damaged, so its frames are embedded again" in again.err

    assert "Describe a place" in kept_cli("kb", "find", memory, " ", "--model", model).error
    detector = write_detector(tmp_path / "detr", "car", (0.4, 0.4, 0.6, 0.6))
    assert "is not an image-text model" in kept_cli("kb", "find", memory, "a bend", "--model", detector).error
    blind = kept.build_knowledge_base("sim:course3/0", tmp_path / "blind", no_frames=True).folder
    assert "holds no frames" in kept_cli("kb", "find", blind, "a bend", "--model", model).error
