"""The package's layers, of which each imports only those below it."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "irsfd_jax"
BASE = """
atomic checks context declarations errors fingerprints jax_private limits paths pytree units
"""
LAYERS = [
    BASE,
    *(
        "text",
        "core",
        "model",
        "solvers reference",
        "scenario",
        "files",
        "engine",
        "config",
        "store",
    ),
    *("simulation", "results", "api drawing", "halves", "benchmark", "cli", "__main__"),
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports_of(module):
    """Also those inside functions, and those for types alone."""
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names |= {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
    return names


IMPORTS = {module: imports_of(module) for module in FILES}
OWN = {k: {y.removeprefix("irsfd_jax.") for y in x} & FILES.keys() for k, x in IMPORTS.items()}


def top(module):
    return module.partition(".")[0]


def run(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()


def test_no_module_imports_from_a_higher_layer():
    pairs = [(module, other) for module, others in OWN.items() for other in others]
    assert len(pairs) > 500
    assert not [(x, y) for x, y in pairs if HEIGHTS[top(x)] < HEIGHTS[top(y)]]


def test_no_imports_form_a_cycle():
    assert len(list(graphlib.TopologicalSorter(OWN).static_order())) == len(FILES)


@pytest.mark.parametrize(
    ("library", "users"),
    [("hydra", {"cli"}), ("omegaconf", {"cli"}), ("jax._src", {"jax_private"})],
)
def test_a_library_stays_in_its_place(library, users):
    def uses(module):
        text = FILES[module].read_text(encoding="utf-8")
        return library in text if "_src" in library else library in map(top, IMPORTS[module])

    assert {top(module) for module in FILES if uses(module)} == users


def test_the_solvers_know_the_core_alone():
    """Only their common front door sees a problem, and the one that runs in NumPy."""
    settings = {"solvers.baselines.relaxation": {"model.design", "model.problem"}}
    methods = [x for x in FILES if top(x) == "solvers" and x != "solvers.interface"]
    assert len(methods) > 20
    for module in methods:
        assert {x for x in OWN[module] if top(x) == "model"} == settings.get(module, set()), module
        assert not OWN[module] & {"core.surfaces.star", "core.surfaces.groups"}, module
        names = {x.rpartition(".")[2] for x in IMPORTS[module] if "surfaces.elements." in x}
        assert not names & {"Ideal", "Lossy", "States", "Curve", "Joined"}, module


def test_the_help_waits_for_no_large_library():
    run(
        "import sys; from irsfd_jax.cli.main import main; sys.argv = ['irsfd', '--help']\n"
        "try: main()\n"
        "finally: assert not {'jax', 'numpy'} & sys.modules.keys()"
    )


def test_it_works_without_jaxs_private_modules(tmp_path):
    run(f"""
import pkgutil
find = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: find(name.replace("jax._src", "jax._gone"))
import jax, numpy as np, irsfd_jax as irs
from irsfd_jax import jax_private
assert jax_private.trace_context() is None
irs.use_compilation_cache({str(tmp_path)!r})
problem = irs.make_problem(bs_to_dl=np.ones((1, 1, 1, 1)), power_bs=3, noise_dl=1, streams_dl=1)
rate = irs.rate_bound(problem, irs.Design(dl_precoders=np.full((1, 1, 1, 1), 3**0.5)))
assert abs(rate[0] - 2) < 1e-5
many = irs.draw_problem(irs.Scenario.downlink(irs_size=0), 40)  # two chunks
with jax.enable_x64(True):  # threads cannot be told of this, so none may be used
    precoders = np.full((40, 4, 8, 1), 0.01)
    assert irs.rate_bound(many, irs.Design(dl_precoders=precoders)).dtype == np.float64
""")
    assert list(tmp_path.glob("jit_*")), "JAX's own cache still works"
    assert not (tmp_path / "programs").exists(), "no key could cover JAX's settings"
