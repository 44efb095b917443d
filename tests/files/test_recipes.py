"""The mappings of docs/channels.md, on arrays in each simulator's form."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import irsfd_jax as irs
from tests.files.reading import B, G, H, assert_same, load_quietly, with_notes
from tests.files.writers import WRITERS

pytestmark = pytest.mark.usefixtures("double")
ROOT = Path(__file__).parents[2]
FILES = {"bs_to_dl": "bs_to_users", "bs_to_irs": "bs_to_irs", "irs_to_dl": "irs_to_users"}


@pytest.fixture(autouse=True)
def beside_the_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))


def expected(links, noise_dbm=-90):
    return irs.make_problem(**links, power_bs=1, noise_dl_dbm=noise_dbm, streams_dl=1)


def with_a_second_carrier(array):
    return np.stack([array, 2j * array.conj()], -1)


@pytest.mark.parametrize("name", ["simris", "sionna", "deepmimo"])
def test_the_docs_show_each_recipe_as_it_is(name):
    page = (ROOT / "docs" / "channels.md").read_text(encoding="utf-8")
    assert Path(f"{name}.yaml").read_text(encoding="utf-8") in page


@pytest.mark.parametrize("writer", ["mat5", "mat73"])
@pytest.mark.parametrize("antennas", [1, 2])
def test_simris(writer, antennas):
    direct, first = H[:, :1, :antennas, :antennas], B[..., :antennas]
    second = G[:, :1, :antennas]
    variables = {"H": first, "G": second[:, 0], "D": direct[:, 0]}
    WRITERS[writer]("simris.mat", {k: np.moveaxis(x, 0, -1) for k, x in variables.items()})
    links = {"bs_to_dl": direct, "bs_to_irs": first, "irs_to_dl": second}
    assert_same(load_quietly("simris.yaml"), expected(links, -100))


def over_two_carriers(links):
    band = {key: np.moveaxis(with_a_second_carrier(x), -1, 1) for key, x in links.items()}
    return band | {"subcarriers": 2}


def test_sionna():
    links = {"bs_to_dl": H, "bs_to_irs": B, "irs_to_dl": G}
    for key, link in (links | {"bs_to_irs": B[:, None]}).items():
        response = np.moveaxis(link, 0, -1)[:, :, None]  # receiver, rx, transmitter, tx, time
        np.save(FILES[key], with_a_second_carrier(response))
    assert_same(load_quietly("sionna.yaml"), expected(over_two_carriers(links)))


def test_sionnas_default_output_is_a_pair_of_parts():
    for key, link in {"bs_to_dl": H, "bs_to_irs": B[:, None], "irs_to_dl": G}.items():
        response = np.moveaxis(link, 0, -1)[:, :, None, ..., None]
        np.save(FILES[key], (response.real, response.imag))
    with pytest.warns(irs.InputWarning, match="guess"), pytest.raises(irs.InputError):
        irs.load_problem("sionna.yaml")
    Path("parts.yaml").write_text(
        Path("sionna.yaml").read_text().replace("axes: [", "axes: [part, ")
    )
    links = {"bs_to_dl": H, "bs_to_irs": B, "irs_to_dl": G}
    band = {key: x[:, None] for key, x in links.items()} | {"subcarriers": 1}
    assert_same(load_quietly("parts.yaml"), expected(band))


def test_deepmimo_with_its_scale_and_a_user_with_no_path():
    reached = np.array([1, 1, 0, 1, 1]).reshape(5, 1, 1, 1)
    links = {"bs_to_dl": reached * H[:, :1], "bs_to_irs": B[:1], "irs_to_dl": reached * G[:, :1]}
    for key, link in links.items():
        channel = link.reshape(len(link), *link.shape[-2:]) / np.sqrt(512)
        np.save(FILES[key], with_a_second_carrier(channel))
    problem, notes = with_notes(irs.load_problem, "deepmimo.yaml")
    assert_same(problem, with_notes(expected, over_two_carriers(links))[0])
    assert "all zero in 1 of 5 drops (3, counted from 1)" in notes
