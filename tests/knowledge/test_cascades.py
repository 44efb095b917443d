"""Links that depend on θ themselves, and designs that are judged on a truth."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import irsfd_jax as irs
from irsfd_jax import reference
from irsfd_jax.model.layout import HOPS_OF
from tests.command import irsfd, run_of
from tests.files.reading import assert_same, load_quietly, with_notes
from tests.helpers import covariance, drop, gaussian, random_arrays, random_design, read_table
from tests.model.test_hardware import RADIOS, dense_bounds
from tests.toy_solvers import fixed

pytestmark = pytest.mark.usefixtures("double")
SIZES = {"ul_user": 2, "dl_user": 2, "ul_antenna": 1, "dl_antenna": 2, "bs_tx": 3, "bs_rx": 2}
PRODUCTS = {
    "ul_to_bs": "dre,duet->duret",
    "bs_to_dl": "dure,det->duret",
    "bs_to_bs": "dre,det->dret",
    "ul_to_dl": "dure,dvet->duvret",
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def over_hops(drops=3, **sizes):
    return random_arrays(drops=drops, errors="none", streams=(1, 1), element=5, **SIZES | sizes)


def as_cascades(arrays, noise=0.0, seed=0):
    rng, changed = np.random.default_rng(seed), {k: x for k, x in arrays.items() if "irs" not in k}
    for name in (name for name in HOPS_OF if name in arrays):
        cascade = np.einsum(PRODUCTS[name], *(arrays[hop] for hop in HOPS_OF[name]))
        changed[f"{name}_cascaded"] = cascade + noise * gaussian(rng, *cascade.shape)
    return changed


def estimated(**sizes):
    arrays, rng = as_cascades(over_hops(**sizes), 0.1), np.random.default_rng(1)
    for name in (name for name in HOPS_OF if name in arrays):
        arrays[f"{name}_cascaded_error_cov"] = 0.02 * covariance(rng, *arrays[name].shape[:-2], 6)
    return arrays


def test_exact_cascades_give_the_rates_of_their_hops_in_full_duplex():
    hops, cascades = (irs.make_problem(**x) for x in (over_hops(), as_cascades(over_hops())))
    assert cascades.bs_to_irs is None and cascades.sizes == hops.sizes
    design = random_design(hops)
    np.testing.assert_allclose(irs.rate_bound(cascades, design), dense_bounds(hops, design), 1e-9)


@pytest.mark.parametrize(
    "keys",
    [RADIOS | {"phase_noise_deg": 30, "data_share": 0.7}, {"star": "split", "dl_behind": [0, 1]}],
    ids=["impaired", "star"],
)
def test_the_bound_is_the_dense_one(keys):
    problem = irs.make_problem(**estimated(), **keys, bs_to_dl_cascaded_error_var=0.01)
    design = random_design(problem)
    design = design.updated(theta_through=design.theta[:, ::-1] / 2) if "star" in keys else design
    np.testing.assert_allclose(irs.rate_bound(problem, design), dense_bounds(problem, design), 1e-9)


def test_the_metrics_and_the_dense_combiners_are_those_of_full_draws():
    arrays = estimated(drops=1, ul_user=0, dl_user=1)
    problem = drop(irs.make_problem(**arrays, phase_noise_deg=30), 0)
    design, rng = random_design(problem), np.random.default_rng(2)
    roots = np.linalg.cholesky(problem.bs_to_dl.cascaded_error_cov[0])
    paths = problem.paths("bs_to_dl") + gaussian(rng, 100_000, 2, 3, 6) @ roots.conj().T
    theta = design.theta * np.exp(1j * np.deg2rad(30) * rng.standard_normal((100_000, 5)))
    s = np.einsum("nrtl,nl,t->nr", paths, np.insert(theta, 0, 1, 1), design.dl_precoders[0, :, 0])
    R = s.T @ s.conj() / len(s) + problem.noise_dl[0] * np.eye(2)
    (F,), _ = reference.combiners_and_bound(problem, design)
    np.testing.assert_allclose(np.linalg.solve(R, s.mean(0)).conj(), F[0], atol=0.02 * abs(F).max())
    ideal = problem.weight_dl[0] * np.log2(1 + np.sum(abs(s) ** 2, 1) / problem.noise_dl[0])
    found = irs.evaluate(problem, design, error_draws=4000).ideal_receiver
    assert float(found) == pytest.approx(ideal.mean(), abs=4 * ideal.std() / 3800**0.5)


def test_both_solvers_end_where_no_nearby_design_is_better():
    problem = irs.make_problem(**estimated(ul_user=1, dl_user=1))
    one = drop(problem, 0)
    limits = np.sqrt([one.power_ul[0], one.power_bs])

    def loss(x):
        beam = x[7:10] + 1j * x[10:]
        ul, dl = limits * np.sin(x[:2])
        precoders = np.full((1, 1, 1), ul), (dl * beam / np.linalg.norm(beam)).reshape(1, 3, 1)
        return -reference.combiners_and_bound(one, irs.Design(*precoders, np.exp(1j * x[2:7])))[1]

    for solver in (irs.Accelerated(), irs.EWMMSE(3000, tolerance=1e-9)):
        design = drop(irs.solve(problem, solver).design, 0)
        beam = design.dl_precoders.ravel()
        used = np.array([abs(design.ul_precoders.item()), np.linalg.norm(beam)]) / limits
        start = np.concatenate(
            [np.arcsin(used.clip(0, 1)), np.angle(design.theta), beam.real, beam.imag]
        )
        assert minimize(loss, start + 0.01, options={"maxiter": 30}).fun == pytest.approx(
            loss(start), rel=1e-3
        )


def test_a_noisy_cascade_is_used_as_it_is_but_in_a_file_of_an_earlier_kind():
    arrays = as_cascades(over_hops(ul_user=0), 0.1) | {"bs_to_dl_cascaded_error_var": 0.01}
    del arrays["bs_to_bs_cascaded"]
    problem = irs.make_problem(**arrays)
    np.testing.assert_allclose(problem.whole_cascade("bs_to_dl"), arrays["bs_to_dl_cascaded"], 1e-9)
    design, alone = random_design(problem), irs.make_problem(**arrays, cascades="as_given")
    assert alone.bs_to_irs is None and problem.bs_to_irs is not None, "old solvers need the hops"
    np.testing.assert_allclose(irs.rate_bound(problem, design), dense_bounds(alone, design), 1e-9)
    np.savez("p.npz", **arrays)
    fitted, notes = with_notes(irs.load_problem, "p.npz")
    assert fitted.bs_to_dl.cascade is None and "cascades: as_given takes it as it is" in notes
    assert_same(load_quietly("p.npz", {"cascades": "as_given"}), alone)
    np.savez(
        "q.npz",
        **arrays,
        **{f"true_{k}": x for k, x in over_hops(ul_user=0).items() if "_to_" in k},
    )
    assert load_quietly("q.npz").bs_to_dl.cascade is not None


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_file_holds_the_cascades_their_errors_and_the_truth(suffix):
    truth = {f"true_{k}": x for k, x in over_hops().items() if "_to_" in k}
    problem = irs.make_problem(**estimated(), **truth, data_share=0.5)
    irs.save_problem(f"p.{suffix}", problem)
    assert_same(load_quietly(f"p.{suffix}"), problem)
    assert irsfd("inspect", f"p.{suffix}") == 0
    assert suffix == "mat" or np.load("p.npz")["format_version"] == 6


def on_truth(problem, truth, design):
    """With the combiners of the estimates."""
    (F,), _ = reference.combiners_and_bound(problem, design)
    s = (truth.paths("bs_to_dl")[0] @ np.append(1, design.theta)) @ design.dl_precoders[0, :, 0]
    noise, weight = problem.noise_dl[0], problem.weight_dl[0]
    mse = abs(F[0] @ s - 1) ** 2 + noise * np.sum(abs(F) ** 2)
    return weight * max(0, -np.log2(mse)), weight * np.log2(1 + np.sum(abs(s) ** 2) / noise)


def test_the_sampled_rates_are_taken_on_the_truth_and_no_solver_sees_it():
    arrays = over_hops(ul_user=0, dl_user=1)
    problem, truth = irs.make_problem(**estimated(ul_user=0, dl_user=1)), irs.make_problem(**arrays)

    def solver(known):
        assert known.truth is None
        return fixed(known, gain=1)

    design = irs.solve(replace(problem, truth=truth), solver).design
    expected = [on_truth(*(drop(x, n) for x in (problem, truth, design))) for n in range(3)]
    found = irs.evaluate(problem, design, truth=truth)
    np.testing.assert_allclose(
        [found.simulated, found.ideal_receiver], np.transpose(expected), 1e-9
    )
    np.testing.assert_allclose(found.bound, dense_bounds(problem, design), 1e-9)
    options = {"solver": solver, "schemes": ["IRS", "no-IRS"], "progress": False}
    drops = irs.simulate(problem, truth=truth, **options).drops.isel(point=0)
    np.testing.assert_allclose(drops.simulated.sel(scheme="FD-IRS-RB"), found.simulated, 1e-9)
    snr = np.sum(abs(arrays["bs_to_dl"][:, 0, :, 0]) ** 2, 1) / arrays["noise_dl"]
    direct = drops.ideal_receiver.sel(scheme="FD-No-IRS-RB")
    np.testing.assert_allclose(direct, arrays["weight_dl"] * np.log2(1 + snr), 1e-9)


def test_the_command_takes_a_truth_and_offers_to_measure_the_errors(capsys):
    arrays = over_hops(ul_user=0, dl_user=1)
    np.savez("true.npz", **{k: x for k, x in arrays.items() if "_to_" in k})
    np.savez("p.npz", **arrays | {"bs_to_dl": arrays["bs_to_dl"] + 0.3})
    settings = ["channels=file", "channels.path=p.npz", "channels.truth=true.npz", "irs_size=2"]
    more = ["solver=tests.toy_solvers.fixed", "schemes=no-IRS", "output=out"]
    assert irsfd(*settings, *more) == 0 and "channels.errors=measured" in capsys.readouterr().err
    assert irsfd(*settings, *more, "channels.errors=[stated,measured]") == 0
    means = [float(x["mean"]) for x in read_table("out/summary.csv")]
    stated, measured = np.reshape(means, (2, 4))
    assert measured[0] < stated[0] and measured[2] == stated[2] != stated[3]
    drawn = run_of(*settings, "channels.errors=measured").sweep.points[0].draw(np.arange(3))
    assert drawn.truth.sizes["element"] == 2 and np.allclose(drawn.bs_to_dl.error_var, 0.09)


def test_measured_errors_of_cascades_are_the_real_ones_and_never_singular():
    rng = np.random.default_rng(3)
    real = covariance(rng, 6)
    for drops, distance in ((2000, 0.05), (1, 1.5)):
        arrays = over_hops(drops, ul_user=0, dl_user=1, dl_antenna=1)
        noisy, error = (
            as_cascades(arrays),
            gaussian(rng, drops, 1, 1, 3, 6) @ np.linalg.cholesky(real).conj().T,
        )
        noisy["bs_to_dl"] = noisy["bs_to_dl"] + error[..., 0]
        noisy["bs_to_dl_cascaded"] += error[..., 1:].mT
        problem = irs.make_problem(**noisy, cascades="as_given")
        found = irs.measure_errors(problem, irs.make_problem(**arrays)).bs_to_dl.cascaded_error_cov[
            0, 0
        ]
        assert np.linalg.norm(found - real) < distance * np.linalg.norm(real)
        assert np.linalg.eigvalsh(found)[0] > 1e-3


def test_with_no_irs_the_direct_path_keeps_its_errors():
    problem = irs.make_problem(**estimated(), bs_to_dl_error_var=0.5)
    own = problem.bs_to_dl.cascaded_error_cov[..., 0, 0].real
    np.testing.assert_allclose(problem.without_irs().bs_to_dl.error_var, 0.5 + own)


def test_paths_that_cross_the_irs_alone_are_saved_and_measured():
    arrays = {k: x for k, x in over_hops().items() if k not in ("bs_to_bs", "ul_to_dl")}
    hops = irs.make_problem(**arrays)
    truth = irs.make_problem(
        **as_cascades(arrays), **{x: arrays[x] for x in ("bs_to_irs", "irs_to_bs")}
    )
    irs.save_problem("p.npz", replace(hops, truth=truth))
    whole = irs.make_problem(**over_hops()).whole_cascade("ul_to_dl")
    np.testing.assert_allclose(irs.load_problem("p.npz").truth.ul_to_dl.cascade, whole, 1e-9)
    measured = irs.measure_errors(drop(hops, 0), drop(truth, 0))
    assert np.abs(measured.ul_to_dl.cascaded_error_cov).max() < 1e-20


def test_a_truth_that_lacks_a_part_is_noted_or_refused():
    arrays = as_cascades(over_hops())
    true = {f"true_{k}": x for k, x in arrays.items() if "_to_" in k}

    def without(key):
        return irs.make_problem(**arrays, **{k: x for k, x in true.items() if k != key})

    assert "no bs_to_dl, so it is zero" in with_notes(without, "true_bs_to_dl")[1]
    with pytest.raises(irs.InputError, match="truth has no ul_to_bs_cascaded"):
        without("true_ul_to_bs_cascaded")


def test_the_gradient_in_the_covariance_and_in_theta_is_right():
    problem = irs.make_problem(**estimated(ul_user=0, dl_user=1))
    design, link = random_design(problem), problem.bs_to_dl

    def bound(x):
        scaled = replace(link, cascaded_error_cov=x * link.cascaded_error_cov)
        return irs.rate_bound(
            replace(problem, bs_to_dl=scaled), design.updated(theta=x * design.theta)
        ).sum()

    both = jax.jit(jax.value_and_grad(bound))
    np.testing.assert_allclose(both(1.0)[1], (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"drops": 2}, "truth has drop=2.*have 3"),
        ({"bs_tx": 2}, "bs_tx=2"),
        ({"dl_user": 1}, "dl_user=1"),
    ],
)
def test_a_truth_of_other_drops_is_refused(sizes, message):
    problem = irs.make_problem(**over_hops())
    with pytest.raises(irs.InputError, match=message):
        irs.evaluate(problem, random_design(problem), truth=irs.make_problem(**over_hops(**sizes)))


def test_what_cannot_be_judged_is_refused_by_name():
    arrays = over_hops()
    problem, cascades = irs.make_problem(**arrays), irs.make_problem(**as_cascades(arrays))
    groups = replace(problem, hardware=irs.Hardware(group_size=5))
    for call, message in [
        (lambda: irs.simulate(problem, truth=replace(problem, bs_to_bs=None)), "no bs_to_bs"),
        (lambda: irs.simulate(groups, truth=cascades), "group_size cannot go with cascaded"),
        (lambda: irs.simulate(irs.Scenario(), truth=problem), "give it pilot_frames"),
        (lambda: irs.simulate(problem, schemes="Statistical-IRS"), "Use a scenario"),
        (lambda: irs.measure_errors(problem), "Give truth"),
        (lambda: irs.make_problem(**arrays, data_share=0), "data_share"),
        (lambda: irs.make_problem(**arrays, bs_to_dl_cascaded_error_cov=np.eye(5)), r"\(6, 6\)"),
    ]:
        with pytest.raises(irs.InputError, match=message):
            call()
    lacking = {k: x for k, x in as_cascades(arrays).items() if k != "bs_to_bs_cascaded"}
    assert "no bs_to_bs_cascaded" in with_notes(irs.make_problem, **lacking)[1]
