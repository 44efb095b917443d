"""Small files that unpack past the memory are refused before they are unpacked."""

import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import irsfd_jax as irs
from irsfd_jax import limits
from tests.command import irsfd
from tests.files.reading import SCALARS, H, load_quietly
from tests.files.writers import WRITERS, write_mat5, write_npz

MEMORY = 2**24
LARGE = np.zeros((MEMORY // 64, 1, 1, 8))  # as large as the memory, and packs to 16 kB


@pytest.fixture(autouse=True)
def small_machine(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "host_memory", lambda: MEMORY)
    monkeypatch.chdir(tmp_path)


def peak_of(call, *arguments):
    tracemalloc.start()
    try:
        call(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refuse(load, *arguments):
    with pytest.raises(irs.InputError, match=r"GB of memory, past this machine's limit") as error:
        load(*arguments)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("key", "load"),
    [("bs_to_dl", irs.load_problem), ("noise_dl", irs.load_problem), ("theta", irs.load_design)],
)
def test_a_large_array_is_not_unpacked(writer, key, load):
    WRITERS[writer]("h", {"bs_to_dl": H} | SCALARS | {key: LARGE})
    assert peak_of(refuse, load, "h") < MEMORY / 8


@pytest.mark.parametrize("writer", WRITERS)
def test_a_large_neighbour_is_not_unpacked(writer):
    WRITERS[writer]("h", {"bs_to_dl": H, "other": LARGE} | SCALARS)
    assert peak_of(load_quietly, "h") < MEMORY / 8


@pytest.mark.parametrize("writer", ["mat5", "mat73"])
@pytest.mark.parametrize(("value", "name"), [({"H": LARGE}, "s.H"), ([LARGE, 1], "s{1}")])
def test_a_large_array_in_a_struct_or_cell(writer, value, name):
    WRITERS[writer]("h", {"s": value, "bs_to_dl": H} | SCALARS)
    mapping = {"bs_to_dl": {"variable": name, "axes": "drop user rx tx"}}
    assert peak_of(refuse, irs.load_problem, "h", mapping) < MEMORY / 8
    assert peak_of(load_quietly, "h") < MEMORY / 8


def test_arrays_that_fit_one_by_one_but_not_together():
    part = np.ones((MEMORY // 1024, 1, 4, 4), "i1")
    part[0] = 2  # equal drops get a note
    write_npz("h", {"bs_to_dl": part} | SCALARS)
    assert load_quietly("h").drop_shape == part.shape[:1]
    refuse(irs.load_problem, None, {"bs_to_dl": {"file": ["h"] * 8}} | SCALARS)


@pytest.mark.parametrize("dtype", ["i1", "f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("key", ["bs_to_dl", "bs_to_dl_cascaded"])
def test_what_is_admitted_fits(dtype, key):
    shape = (1, 4, 4, 8) if key.endswith("cascaded") else (2, 8, 8)

    def is_admitted(drops):
        write_npz("h", {key: np.ones((drops, *shape), dtype), "error_fraction": 0.1} | SCALARS)
        try:
            assert peak_of(irs.load_problem, "h") < MEMORY
        except irs.InputError:
            return False
        return True

    assert any(is_admitted(int(8192 * 0.85**step)) for step in range(24))


def test_a_sparse_or_unwritten_array_counts_in_full():
    scipy.io.savemat("h.mat", {"H": scipy.sparse.csc_array((10**6, 1000))})
    with h5py.File("h.h5", "w") as file:
        file.create_dataset("H", (10**9, 1000), complex, chunks=True)
    for path in ("h.mat", "h.h5"):
        refuse(irs.load_problem, path, {"bs_to_dl": {"axes": "drop tx"}} | SCALARS)


def test_a_link_that_all_drops_share_counts_for_each():
    arrays = {"bs_to_dl": np.ones((4096, 1, 1, 4)), "bs_to_irs": np.ones((1, 256, 4))}
    write_npz("h", arrays | {"irs_to_dl": np.ones((1, 1, 1, 256))} | SCALARS)
    refuse(irs.load_problem, "h")


def test_memory_that_runs_out_all_the_same(monkeypatch):
    write_npz("h", {"bs_to_dl": H} | SCALARS)
    monkeypatch.setattr("irsfd_jax.files.problems.host_problem", lambda *_: np.empty(2**58))
    with pytest.raises(irs.InputError, match="h does not fit in memory"):
        irs.load_problem("h")


def test_a_slurm_jobs_memory_counts(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert limits.host_memory() == 100 * 2**20


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))


@pytest.mark.parametrize(
    ("path", "words"),
    [("h.mat", "GB of memory"), ("deep.yaml", "32 levels"), ("aliases.yaml", "aliases")],
)
@pytest.mark.parametrize("command", ["inspect {}", "channels=file channels.path={}"])
def test_the_command_refuses_in_one_line(tmp_path, capsys, path, words, command):
    write_mat5("h.mat", {"bs_to_dl": LARGE} | SCALARS)
    (tmp_path / "deep.yaml").write_text("noise_dl: " + "[" * 5000 + "]" * 5000)
    (tmp_path / "aliases.yaml").write_text(ALIASES)
    assert irsfd(*command.format(path).split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_a_dict_is_held_to_the_limits_of_yaml():
    deep, repeated, circular = [1], [1], []
    circular.append(circular)
    for _ in range(5000):
        deep = [deep]
    for _ in range(12):
        repeated = [repeated] * 9
    for value in (deep, repeated, circular):
        with pytest.raises(irs.InputError, match="past the limit"):
            irs.load_problem(None, {"noise_dl": value})
