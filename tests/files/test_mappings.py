"""Scales, lists of files, subsets, merged axes and typed numbers."""

import numpy as np
import pytest

import irsfd_jax as irs
from tests.files.reading import SCALARS, B, G, H, assert_same, downlink, load_quietly, with_notes
from tests.files.writers import WRITERS, write_mat5, write_npz

pytestmark = pytest.mark.usefixtures("double")
AXES = "drop user rx tx"
AMPLITUDE = np.arange(1.0, 16).reshape(5, 3)  # drop, user
SCALED = H * AMPLITUDE[..., None, None]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(entry, path=None):
    return load_quietly(path, {"bs_to_dl": entry} | SCALARS)


def load_text(text):
    write_npz("h.npz", {"bs_to_dl": H})
    with open("map.yaml", "w", encoding="utf-8") as file:
        file.write(f"file: h.npz\npower_bs: 1\nstreams_dl: 1\n{text}\n")
    return load_quietly("map.yaml")


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("factor", "stored", "expected"),
    [
        ({"scale": "1e-3"}, 0, 1e-3 * H),
        ({"scale": "−20 dB"}, 0, 0.1 * H),
        ({"gain": 4}, 0, 2 * H),
        ({"loss_db": 40}, 0, 0.01 * H),
        ({"scale": [1, 2, 3]}, 0, H * AMPLITUDE[0, :, None, None]),
        ({"scale": "a"}, 0.5, 0.5 * H),
        ({"scale": "a"}, AMPLITUDE[0], H * AMPLITUDE[0, :, None, None]),
        ({"scale": "a"}, AMPLITUDE[:, 0], H * AMPLITUDE[:, :1, None, None]),
        ({"scale": "a"}, AMPLITUDE.T, SCALED),
        ({"gain": "a"}, AMPLITUDE**2, SCALED),
        ({"gain_db": "a"}, 20 * np.log10(AMPLITUDE), SCALED),
        ({"scale": {"variable": "a", "axes": "tx"}}, np.arange(4.0), H * np.arange(4)),
        ({"scale": "a", "select": {"user": [3, 1]}}, AMPLITUDE, SCALED[:, [2, 0]]),
        ({"scale": [2, 3], "select": {"user": [3, 1]}}, 0, H[:, [2, 0]] * [[[2]], [[3]]]),
    ],
)
def test_a_scale(writer, factor, stored, expected):
    WRITERS[writer]("h", {"H": H, "a": stored})
    assert_same(load({"variable": "H", "axes": AXES} | factor, "h"), downlink(expected))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"scale": "a"}, "more than one way. Name its axes"),
        ({"scale": -80}, "for dB, name it gain_db"),
        ({"scale": "1,5"}, "decimal point"),
        ({"scale": "b"}, "no variable b"),
        ({"select": {"user": [0, 1]}}, "from 1 to 3"),
        ({"select": {"user": [1, 1]}}, "twice"),
        ({"select": {"user": "3-1"}}, "backwards"),
        ({"select": {"user": []}}, "empty"),
    ],
)
def test_a_doubtful_scale_or_subset_is_refused(entry, message):
    write_npz("h", {"H": H[:3], "a": [1, 2, 3]})
    with pytest.raises(irs.InputError, match=message):
        load({"variable": "H", "axes": AXES} | entry, "h")


def test_an_error_fraction_is_of_the_scaled_link():
    write_npz("h", {"bs_to_dl": H, "error_fraction": 0.1})
    assert_same(load({"scale": 3}, "h"), downlink(3 * H, error_fraction=0.1))


def test_an_error_variance_is_not_scaled_and_that_is_said():
    write_npz("h", {"bs_to_dl": H, "bs_to_dl_error_var": 0.1} | SCALARS)
    problem, notes = with_notes(irs.load_problem, "h", {"bs_to_dl": {"scale": 3}})
    assert_same(problem, downlink(3 * H, bs_to_dl_error_var=0.1))
    assert "bs_to_dl is scaled, but bs_to_dl_error_var" in notes


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("files", [["u1", "u2", "u10"], "u*"])
@pytest.mark.parametrize("axes", ["drop rx tx", "drop rx tx user"])
def test_a_file_for_each_user(writer, files, axes):
    for user, name in enumerate(["u1", "u2", "u10"]):
        WRITERS[writer](name, {"H": H[:, user], "a": AMPLITUDE[:, user]})
    entry = {"file": files, "variable": "H", "axes": axes, "scale": "a"}
    assert_same(load(entry), downlink(SCALED))


def test_a_variable_for_each_user_and_a_file_for_some_drops():
    write_mat5("h", {f"H{user}": H[:, user] for user in range(3)})
    assert_same(load({"variable": ["H0", "H1", "H2"], "axes": "drop rx tx"}, "h"), downlink())
    np.save("a.npy", H[:2])
    np.save("b.npy", H[2:])
    assert_same(load({"file": ["a.npy", "b.npy"], "axes": AXES, "join": "drop"}), downlink())
    with pytest.raises(irs.InputError, match="same sizes on all axes but dl_user"):
        load({"file": ["a.npy", "b.npy"], "axes": AXES})


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        ("{user: [3, 1]}", H[:, [2, 0]]),
        ("{user: 2}", H[:, 1:2]),
        ("{dl_user: 2-3}", H[:, 1:]),
        ("{drop: 2:4, tx: [1, 3-4]}", H[1:4, ..., [0, 2, 3]]),
    ],
)
def test_a_subset(select, expected):
    assert_same(load_text(f"noise_dl: 1e-3\nbs_to_dl: {{select: {select}}}"), downlink(expected))


def test_a_subset_of_more_users_than_a_problem_may_have():
    np.save("grid.npy", grid := np.arange(1.0, 1201).reshape(300, 4))
    entry = {"file": "grid.npy", "axes": "user tx"}
    assert_same(load(entry | {"select": {"user": [300, 2]}}), downlink(grid[None, [299, 1], None]))
    with pytest.raises(irs.InputError, match=r"limit of 256.*select"):
        load(entry)


def test_values_for_each_user_follow_their_own_select():
    write_npz("h", {"bs_to_dl": H, "noise": [1, 2, 3]})
    select = {"select": {"user": [3, 1]}}
    mapping = SCALARS | {"bs_to_dl": select, "noise_dl": {"variable": "noise", "axes": "user"}}
    with pytest.raises(irs.InputError, match="noise_dl has shape"):
        with_notes(irs.load_problem, "h", mapping)
    mapping["noise_dl"] |= select
    assert_same(load_quietly("h", mapping), downlink(H[:, [2, 0]], noise_dl=[3, 1]))


def test_users_that_are_reordered_in_one_link_alone_are_noted():
    write_npz("h", {"bs_to_dl": H, "bs_to_irs": B, "irs_to_dl": G} | SCALARS)
    select = {"select": {"user": [3, 2, 1]}}
    assert (
        "in bs_to_dl, but not in irs_to_dl"
        in with_notes(irs.load_problem, "h", {"bs_to_dl": select})[1]
    )
    one_drop = {"bs_to_irs": {"select": {"drop": 2}}}
    assert "drop is selected in bs_to_irs" in with_notes(irs.load_problem, "h", one_drop)[1]
    assert_same(
        load_quietly("h", {"bs_to_dl": select, "irs_to_dl": select}),
        downlink(H[:, ::-1], bs_to_irs=B, irs_to_dl=G[:, ::-1]),
    )


@pytest.mark.parametrize("writer", WRITERS)
def test_two_axes_merge_into_element(writer):
    grid = G.reshape(5, 3, 2, 2, 3)
    variables = {"bs_to_dl": H, "B": B.reshape(5, 2, 3, 4), "G": grid, "Gt": grid.mT}
    WRITERS[writer]("h", variables | {"flat": G} | SCALARS)

    def hops(first, variable, second):
        return {
            "bs_to_irs": {"variable": "B", "axes": f"drop {first} tx"},
            "irs_to_dl": {"variable": variable, "axes": f"drop user rx {second}"},
        }

    twice, stated = "element element", "element_slow element_fast"
    for mapping in (
        hops(twice, "G", twice),
        hops(stated, "Gt", "element_fast element_slow"),
        hops(stated, "flat", "element"),
    ):
        assert_same(load_quietly("h", mapping), downlink(bs_to_irs=B, irs_to_dl=G))
    for mapping in (hops(twice, "Gt", twice), hops(twice, "flat", "element")):
        assert "differ in their element axes" in with_notes(irs.load_problem, "h", mapping)[1]


@pytest.mark.parametrize(
    "line",
    [
        *(f"noise_dl: {x}" for x in ("-80 dBm", "−80dBm", "-110 dBW", "1e-8 mW", "10 pW", "1e−11")),
        *(f"noise_dl_dbm: {x}" for x in ("−80", "–80", "'-80'", "-80 dBm", "-80\u00a0dbm", "-080")),
        "noise_dl:\u00a0-80 dBm",
        "noise_dl: [−80 dBm, -80 dBm, -80 dBm]",
    ],
)
def test_numbers_as_people_type_them(line):
    assert_same(load_text(line), downlink(noise_dl=1e-11))


@pytest.mark.parametrize("text", ["1 %", "-20 dB", "1e-2"])
def test_fractions_as_people_type_them(text):
    assert_same(load_text(f"noise_dl: 1e-3\nerror_fraction: {text}"), downlink(error_fraction=0.01))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("noise_dl: -80 dB", "cannot be in dB. Give dBm"),
        ("noise_dl: -80", "name it noise_dl_dbm"),
        ("noise_dl: 0,001", "decimal point"),
        ("noise_dl: 1 MW", "neither a number"),
        ("noise_dl: [1 W, 1, 1]", "mixes units"),
        ("noise_dl: -80 dBm\nnoise_dl_dbm: -70", "twice"),
    ],
)
def test_a_doubtful_number_is_refused(line, message):
    with pytest.raises(irs.InputError, match=message):
        load_text(line)
