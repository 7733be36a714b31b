"""What was written against a release, or stored with it, still works. These tests stay for good."""

import json
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from safetensors.torch import load_file

from tests.oracles import all_tuples
from tests.release import default_model, evidence, record, surface
from tgp_top import TOP, baselines
from tgp_top.nn.feature_store import Dealt

HERE = Path(__file__).parent
#: CHANGELOG.md has the upgrade step of each.
RENAMED = {"--hold-out": "--split-by"}
#: With times, typed paths now credit their tuples, and twin terms each their own.
EXPLAINED_ANEW = {"events-related", "events-symmetric"}


def recorded(name):
    return [
        pytest.param(path.parent, key, value, id=f"{path.parent.name}-{key}")
        for path in sorted(HERE.glob(f"*/{name}.json"))
        for key, value in json.loads(path.read_text()).items()
    ]


def files(pattern):
    paths = sorted(HERE.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=[str(p.relative_to(HERE)) for p in paths])


def accepts_old_calls(old, new):
    """Each parameter keeps its name, place and default, and each new one is optional."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now or default not in (None, now[name][2]):
            return False
        if kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            return False
        del now[name]
    return all(default is not None for _, _, default in now.values())


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
    ],
)
def test_the_comparison_of_signatures(new, accepted):
    old = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert accepts_old_calls(old, surface.parameters(new)) == accepted


@pytest.mark.parametrize(("folder", "path", "members"), recorded("names"))
def test_names_and_signatures(folder, path, members):
    now = surface.names()[path]
    for name, old in members.items():
        assert name in now
        assert old is None or accepts_old_calls(old, now[name]), name


@pytest.mark.parametrize(("folder", "command", "flags"), recorded("flags"))
def test_flags(folder, command, flags):
    now = surface.flags()[command]
    for flag, old in flags.items():
        new = now.pop(RENAMED.get(flag, flag))
        assert (new["action"], new["default"]) == (old["action"], old["default"]), flag
        assert new["required"] <= old["required"], flag
        assert set(old["choices"] or ()) <= set(new["choices"] or old["choices"] or ()), flag
    assert not any(new["required"] for new in now.values())


@pytest.mark.parametrize(("folder", "name", "settings"), recorded("settings"))
def test_model_files_open_whole_and_save_again(folder, name, settings, tmp_path):
    cls = getattr(baselines, name, TOP)
    model = cls.load(folder / f"{name}.top")
    model.save(tmp_path / "again")
    for loaded in (model, cls.load(tmp_path / "again")):
        assert loaded.settings == settings and loaded.ids["a"][:2] == ["a0", "a1"]
        assert loaded.symmetric == ((0, 1) if "symmetric" in name else None)
        torch.testing.assert_close(record.answers(loaded), load_file(folder / f"{name}.expected"))


@pytest.mark.parametrize(("folder", "name", "settings"), recorded("settings"))
def test_printed_settings_give_the_same_model(folder, name, settings):
    if settings.get("route") in (None, "truncated"):  # These are no keywords: repeat the call.
        model = record.MODELS[name]()
    else:
        model = TOP(**settings, symmetric=(0, 1) if "symmetric" in name else None)
    model.fit(**record.problem(load_file(folder / "inputs.safetensors"), name))
    if name in ("truncated", "LTKM", "RankSVM", "TF", "GRTF"):
        # These follow a basis or a random stream, which another build of torch may change.
        assert model.settings.keys() == settings.keys()
        assert model.settings["rank"] == settings["rank"]
        return
    expected = load_file(folder / f"{name}.expected")["scores"]
    scores = model.score(all_tuples(model.sizes))
    torch.testing.assert_close(scores, expected, atol=0.01 * expected.max(), rtol=0)


@files("*/extended/*.top")
def test_model_files_with_added_nodes_open_whole(path):
    expected = load_file(path.with_suffix(".expected"))
    model = TOP.load(path)
    assert model.route == path.stem.split("-")[1] and model.node_types == ("a", "b", "c")
    assert model.ids["b"] == ["b0", "b1", "b2", "b3", "b4", "b5", "new"]
    assert model.known.equal(expected["known"])
    torch.testing.assert_close(model.score(all_tuples(model.sizes)), expected["scores"])
    torch.testing.assert_close(model.explain([1, 2, 0], 5).contributions, expected["explained"])


@files("*/*.pt")
def test_state_dicts_load_strictly(path):
    layer = record.module(path.stem)
    layer.load_state_dict(torch.load(path, weights_only=True))
    expected = load_file(path.with_suffix(".expected"))
    torch.testing.assert_close(record.module_scores(layer), expected, rtol=1e-4, atol=1e-4)


def close(found, path, rebuilt=False):
    """Terms that are built again follow the build of torch, as they did in the release itself."""
    room = 0.05 if rebuilt and torch.__version__ < "2.13" else 2e-3
    expected = load_file(path)
    if path.stem in EXPLAINED_ANEW:
        found, expected = (x | {"explained": torch.ones(1)} for x in (found, expected))
    torch.testing.assert_close(found, expected, rtol=room, atol=room)


@pytest.mark.parametrize(("folder", "name", "settings"), recorded("heads"))
def test_models_with_heads_answer_and_grow_as_they_did(folder, name, settings, tmp_path):
    folder /= "heads"
    TOP.load(folder / f"{name}.top").save(tmp_path / "again")
    for path in (folder / f"{name}.top", tmp_path / "again"):
        model = TOP.load(path)
        assert model.settings == settings
        others = default_model.grown(model, load_file(folder / "inputs.safetensors"), name)
        for step, each in {"fitted": model, **others}.items():
            close(default_model.answers(each), folder / f"{name}.{step}", step == "updated")


@pytest.mark.parametrize(("folder", "name", "settings"), recorded("heads"))
def test_printed_settings_of_a_head_give_a_like_model(folder, name, settings):
    """The head is learned again, from folds that a later release may draw otherwise."""
    model = default_model.fit(load_file(folder / "heads/inputs.safetensors"), name, settings)
    assert (model.route, model.settings["head"]) == (settings["route"], settings["head"])
    old = load_file(folder / f"heads/{name}.fitted")["scores"]
    assert torch.stack([default_model.answers(model)["scores"], old]).corrcoef()[0, 1] > 0.9


@files("*/heads/with-a-new-node.top")
def test_a_head_with_an_added_node_opens_whole(path):
    close(default_model.answers(TOP.load(path)), path.with_name("values.larger"))


@files("*/heads/*.pt")
def test_state_dicts_of_predictors_give_their_logits(path):
    inputs = load_file(path.with_name("inputs.safetensors"))
    predictor = default_model.PREDICTORS[path.stem](inputs)
    predictor.load_state_dict(torch.load(path, weights_only=True))
    close(default_model.logits(predictor), path.with_suffix(".logits"), rebuilt=True)


@pytest.mark.parametrize(("folder", "name", "settings"), recorded("evidence"))
def test_models_with_new_nodes_paths_and_times_answer_and_grow_as_they_did(
    folder, name, settings, tmp_path
):
    folder /= "evidence"
    first = TOP.load(folder / f"{name}.top")
    first.save(tmp_path / "again")
    model = TOP.load(tmp_path / "again")
    assert model.settings == settings
    is_timed = settings["hold_out"] == "time"
    for each in (first, model):
        close(evidence.answers(each, name), folder / f"{name}.fitted", rebuilt=is_timed)
    others = evidence.grown(model, load_file(folder / "inputs.safetensors"), name)
    if is_timed:  # There, an added node changed the others' scores. Only `update` now may.
        others |= {"larger": others["larger"].update()} if "larger" in others else {}
    for step, each in others.items():
        close(evidence.answers(each, name), folder / f"{name}.{step}", rebuilt=True)


@files("*/evidence/*.*.top")
def test_models_that_were_saved_after_they_grew_open_whole(path):
    name = path.name.partition(".")[0]
    close(evidence.answers(TOP.load(path), name), path.with_suffix(""), rebuilt=True)


@files("*/evidence/*.pt")
def test_state_dicts_with_new_nodes_paths_and_times_give_their_features(path):
    module = evidence.restored(path)
    # That release took all negatives' training features from the first fold, which marked them.
    with patch.object(Dealt, "_fold", lambda self, index: index[0] * 0):
        found = evidence.outputs(module, path.stem)
    close(found, path.with_suffix(".outputs"), rebuilt=True)
