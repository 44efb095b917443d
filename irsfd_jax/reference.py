"""The equations of arXiv:2308.08016, dense, for one drop, to be read beside the paper.

It corrects the misprints that docs/paper.md lists, and serves any number of users. It shares no
arithmetic with the kernels: the tests hold them to it, and the benchmark times them against it.

    here          the paper
    t, r          a transmitter and a receiver: "bs", or a user's index
    Theta         Θ = diag(θ) as a vector or, for other surfaces, a matrix for each pair of nodes
    D, B, G       the direct channels, those to the IRS and those from it
    P             U_k and V_j, a precoder for each flow
    F, W, E       combiners, weights and MSE matrices
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Inexact
from scipy.linalg import block_diag

from irsfd_jax.errors import InputError
from irsfd_jax.model.design import Design
from irsfd_jax.model.hardware import Hardware
from irsfd_jax.model.problem import Problem

Matrix = Inexact[np.ndarray, "_rows _columns"]
Theta = Complex[np.ndarray, " element"]
Node = str | int
ByNode = dict[Node, Any]
ByPair = dict[tuple[Node, Node], Matrix]

_BISECTION_STEPS = 40


def h(X: Matrix) -> Matrix:
    return X.conj().T


# Section II-A: the system, and what is known of its channels.


@dataclass
class Channel:
    """`H = Ĥ + √variance · K^½ N (J^½)ᵀ`, with N i.i.d. CN(0, 1). None is the identity."""

    hat: Matrix
    variance: float = 0.0
    J: Matrix | None = None
    K: Matrix | None = None
    cascaded_variance: float = 0.0  # of each entry of each element's g bᵀ
    C: Any = None  # rx, element, tx: H gains Σ θ_l C_l
    Sigma: Matrix | None = None  # of the errors across the direct path and the elements
    parts: tuple["Channel", ...] = ()  # with stations: further errors, each with a `hat` of 0


@dataclass
class Flow:
    t: Node
    r: Node
    weight: float
    streams: int
    antennas: Any = None  # with stations: those of the receiver that decode it


# The flow whose receiver decodes, the flow that it decodes, and those that it has decoded before.
Decoding = tuple[Flow, int, list[int]]


@dataclass
class Impairments:
    """Beyond the paper: docs/model.md. These values are those of ideal hardware."""

    c: float = 1.0  # the mean of exp(jε), for phase noise ε
    kappa: float = 0.0
    eta: float = 0.0
    noise_irs: float = 0.0
    cancel_si: bool = False


@dataclass
class System:
    """`H_rt = D_rt + G_r Θ B_t`."""

    flows: list[Flow]
    D: dict[tuple[Node, Node], Channel]
    G: dict[Node, Channel]
    B: dict[Node, Channel]
    power: dict[Node, float]
    noise: dict[Node, float]
    real: Impairments | None = None
    stations: int = 1


def forward(H: Channel, X: Matrix) -> Matrix:
    """`E[H X Hᴴ] = Ĥ X Ĥᴴ + Tr(X Jᵀ) K`."""
    trace = np.trace(X) if H.J is None else np.sum(X * H.J)
    own = plus(H.hat @ X @ h(H.hat), H.variance * trace.real, H.K)
    return sum((forward(part, X) for part in H.parts), own) if H.parts else own


def backward(H: Channel, Y: Matrix) -> Matrix:
    """`E[Hᴴ Y H] = Ĥᴴ Y Ĥ + Tr(K Y) Jᵀ`."""
    trace = np.trace(Y) if H.K is None else np.sum(H.K * Y.T)
    return plus(h(H.hat) @ Y @ H.hat, H.variance * trace.real, None if H.J is None else H.J.T)


def plus(X: Matrix, scale: float, shape: Matrix | None = None) -> Matrix:
    """`X + scale · shape`, in X's own memory."""
    if shape is None:
        X.flat[:: len(X) + 1] += scale
    else:
        X += scale * shape
    return X


def reflected_paths(s: System, theta: Theta) -> ByPair:
    """`c Ĝ_r Θ B̂_t`."""
    theta = s.real.c * theta if s.real else theta
    return {(r, t): (s.G[r].hat * theta) @ s.B[t].hat for r, t in s.D}


# Section II-C: the expected covariances, and the bound on the ergodic rate.


def diag(X: Matrix) -> Matrix:
    return np.diag(np.diag(X))


def sent(s: System, P: list[Matrix]) -> tuple[ByNode, Any]:
    """`Q_t = Σ P_i P_iᴴ` at each transmitter, and `T = Σ_t E[B_t Q_t B_tᴴ]` across the IRS."""
    own = {t: [P_i for i, P_i in zip(s.flows, P, strict=True) if i.t == t] for t in s.power}
    Q: ByNode = {t: sum(P_i @ h(P_i) for P_i in own[t]) for t in own}
    if s.real:
        Q = {t: Q[t] + s.real.kappa * diag(Q[t]) for t in Q}
    T: Any = sum(forward(s.B[t], Q[t]) for t in Q)
    return Q, plus(T, s.real.noise_irs) if s.real else T


def with_phase_noise(s: System, X: Matrix) -> Matrix:
    """`c² X + (1 − c²) diag(X)`, where `X = Θ T Θᴴ`."""
    return s.real.c**2 * X + (1 - s.real.c**2) * diag(X) if s.real else X


def received(s: System, Q: ByNode, T: Matrix, theta: Theta, paths: ByPair) -> ByNode:
    """`R_r = noise · I + Σ_t E[H_rt Q_t H_rtᴴ]`."""
    reflected, R = with_phase_noise(s, T * np.outer(theta, theta.conj())), {}
    for r in s.noise:
        R[r] = plus(forward(s.G[r], reflected), s.noise[r])
        for t in Q:
            D = s.D[r, t]
            if D.cascaded_variance:
                D = replace(
                    D, hat=0 * D.hat, variance=D.cascaded_variance, J=None, K=None, parts=()
                )
                R[r] += np.vdot(theta, theta).real * forward(D, Q[t])
            C = paths[r, t] @ Q[t] @ h(s.D[r, t].hat)
            R[r] += forward(s.D[r, t], Q[t]) + C + h(C)
    return R


def received_over_any_surface(s: System, Q: ByNode, Theta: ByPair, paths: ByPair) -> ByNode:
    """`received`, beyond the paper: each pair of nodes has its own matrix Θ.

    The noise of an active surface takes the way of the BS's signal.
    """
    R, noise_irs = {}, s.real.noise_irs if s.real else 0
    for r in s.noise:
        amplified = noise_irs * Theta[r, "bs"] @ h(Theta[r, "bs"])
        R[r] = plus(forward(s.G[r], with_phase_noise(s, amplified)), s.noise[r])
    for (r, t), D in s.D.items():
        C = paths[r, t] @ Q[t] @ h(D.hat)
        reflected = with_phase_noise(s, Theta[r, t] @ forward(s.B[t], Q[t]) @ h(Theta[r, t]))
        R[r] += forward(D, Q[t]) + C + h(C) + forward(s.G[r], reflected)
        energy = np.linalg.norm(Theta[r, t]) ** 2
        R[r] = plus(R[r], D.cascaded_variance * energy * np.trace(Q[t]).real)
    return R


def at_theta(s: System, thetas: ByPair, Q: ByNode) -> tuple[System, ByNode]:
    """Beyond the paper: with the cascades in the direct links, and what else they add to R_r."""
    D, added, c = dict(s.D), dict.fromkeys(s.noise, 0.0), s.real.c if s.real else 1
    for (r, t), H in s.D.items():
        theta = thetas[r, t]
        v = np.append(1, c * theta)
        spread = np.append(0, (1 - c**2) * np.abs(theta) ** 2)
        if H.C is not None:
            D[r, t] = replace(H, hat=H.hat + np.tensordot(H.C, v[1:], (1, 0)))
            added[r] += sum(
                x * C @ Q[t] @ h(C) for x, C in zip(spread[1:], H.C.swapaxes(0, 1), strict=True)
            )
        if H.Sigma is not None:
            variance = np.trace(H.Sigma @ (np.outer(v, v.conj()) + np.diag(spread))).real
            added[r] += variance * np.trace(Q[t]).real * np.eye(len(H.hat))
    return replace(s, D=D), added


def digitised(s: System, P: list[Matrix], R: ByNode, paths: ByPair) -> ByNode:
    """`R_r + η diag(R_r)`, less `H̄_00 Q_0 H̄_00ᴴ` at a BS that cancels: each station its own."""
    if not s.real:
        return R
    R = {r: R[r] + s.real.eta * diag(R[r]) for r in R}
    for i, P_i in zip(s.flows, P, strict=True):
        if s.real.cancel_si and i.t == "bs" and "bs" in R:
            H = s.D["bs", "bs"].hat + paths["bs", "bs"]
            others = np.kron(1 - np.eye(s.stations), np.ones(np.array(H.shape) // s.stations))
            S, left = H @ P_i, (others * H) @ P_i
            R["bs"] += left @ h(left) - S @ h(S)
    return R


# Section III-A: digital combining.


def combining(
    s: System, P: list[Matrix], R: ByNode, paths: ByPair
) -> tuple[list[Matrix], list[Matrix], float]:
    """`F_i = S_iᴴ R_r⁻¹`, `W_i = w_i E_i⁻¹`, and the bound `−Σ w_i log2 det E_i`."""
    F, W, bound = [], [], 0.0
    for i, P_i in zip(s.flows, P, strict=True):
        S = (s.D[i.r, i.t].hat + paths[i.r, i.t]) @ P_i
        if i.antennas is None:
            F.append(h(np.linalg.solve(R[i.r], S)))
        else:
            own = np.eye(len(S))[i.antennas]
            F.append(h(np.linalg.solve(own @ R[i.r] @ own.T, own @ S)) @ own)
        E_inverse = np.linalg.inv(np.eye(i.streams) - F[-1] @ S)
        W.append(i.weight * (E_inverse + h(E_inverse)) / 2)
        bound += i.weight * np.linalg.slogdet(E_inverse)[1] / np.log(2)
    return F, W, float(bound)


def decodings(problem: Problem, design: Design, s: System, turn: Any) -> Iterator[Decoding]:
    """Beyond the paper: who decodes what. Only the users who have their `turn` take part."""
    for name, first in (("ul", 0), ("dl", problem.sizes.get("ul_user", 0))):
        users, order = problem.sizes.get(f"{name}_user", 0), getattr(design, f"{name}_order")
        access, serving = problem.access.get(name), getattr(problem, f"{name}_serving")
        for k in (k for k in range(users) if turn[first + k]):
            cell = [n for n in range(users) if serving is None or all(serving[n] == serving[k])]
            chain = [first + k]
            if access in ("sic", "noma"):
                chain = [first + n for n in order[: [*order].index(k) + 1] if n in cell]
                chain = [n for n in chain if turn[n]]
            elif access == "rsma":
                chain = [common_stream_of(problem, k), first + k]
            for place, message in enumerate(chain):
                if name == "dl" or message == first + k:
                    yield s.flows[first + k], message, chain[:place]


def common_stream_of(problem: Problem, k: int) -> int:
    """Its place among the flows: after the users' comes one for each station that leads a cell."""
    users = sum(problem.sizes[f"{name}_user"] for name in problem.directions)
    return users + (0 if problem.dl_serving is None else int(np.argmax(problem.dl_serving[k])))


def common_precoders(problem: Problem, whole: Matrix) -> list[Matrix]:
    if (serving := problem.dl_serving) is None:
        return [whole]
    leaders, each = np.argmax(serving, axis=1), len(whole) // problem.bs_count
    cells = (np.any(serving[leaders == n], axis=0) for n in range(problem.bs_count))
    return [np.repeat(cell, each)[:, None] * whole for cell in cells]


def successive(
    s: System, P: list[Matrix], R: ByNode, paths: ByPair, table: Iterable[Decoding]
) -> tuple[list[Matrix], list[float]]:
    """Each flow's own combiner, and its lowest rate. A decoded flow takes `S Sᴴ` out of R."""
    F = [0 * h(s.D[i.r, i.t].hat @ P_i) for i, P_i in zip(s.flows, P, strict=True)]
    rates: list[list[float]] = [[] for _ in P]
    for at, n, before in table:
        S = [(s.D[at.r, s.flows[m].t].hat + paths[at.r, s.flows[m].t]) @ P[m] for m in before]
        left = {at.r: R[at.r] - sum(x @ h(x) for x in S)}
        alone = replace(s, flows=[replace(at, weight=1, streams=P[n].shape[1])])
        (own,), _, rate = combining(alone, [P[n]], left, paths)
        F[n] = own if at is s.flows[n] else F[n]
        rates[n].append(rate)
    return F, [min(each, default=0.0) for each in rates]


# Section III-B: active beamforming.


def precoding(
    s: System, F: list[Matrix], W: list[Matrix], Y: ByNode, Z: Matrix, theta: Theta, paths: ByPair
) -> list[Matrix]:
    """`P_i = (X_t + λ_t I)⁻¹ H̄ᴴ F_iᴴ W_i`, where `X_t = Σ_r E[H_rtᴴ Y_r H_rt]`."""
    reflected, P = Z * np.outer(theta.conj(), theta), dict[int, Matrix]()
    for t in s.power:
        X = backward(s.B[t], reflected)
        for r in Y:
            A = h(s.D[r, t].hat) @ Y[r] @ paths[r, t]
            X += backward(s.D[r, t], Y[r]) + A + h(A)
            X = plus(X, s.D[r, t].cascaded_variance * len(theta) * np.trace(Y[r]).real)
        values, V = np.linalg.eigh(X)
        in_range = values > 1e-13 * values[-1]  # the solution of least norm
        values, V = values[in_range], V[:, in_range]
        targets = {
            n: h(F[n] @ (s.D[i.r, t].hat + paths[i.r, t]) @ V) @ W[n]
            for n, i in enumerate(s.flows)
            if i.t == t
        }
        energy: Any = sum(np.sum(np.abs(each) ** 2, axis=1) for each in targets.values())
        shifted = values + multiplier(energy, values, s.power[t])
        P |= {n: V @ (each / shifted[:, None]) for n, each in targets.items()}
    return [P[n] for n in range(len(s.flows))]


def multiplier(energy: Matrix, values: Matrix, power: float) -> float:
    """The least λ ≥ 0 with `Σ energy / (values + λ)² ≤ power`."""
    if np.sum(energy / values**2) <= power:
        return 0.0
    low, high = 0.0, np.sqrt(energy.sum() / power)
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        low, high = (middle, high) if energy @ (values + middle) ** -2 > power else (low, middle)
    return float(high)


# Section III-C and the appendix: passive beamforming.


def linear_term(
    s: System, P: list[Matrix], F: list[Matrix], W: list[Matrix], Q: ByNode, Y: ByNode
) -> Any:
    """`diag(Σ_rt B̂_t Q_t D̂_rtᴴ Y_r Ĝ_r − Σ_i B̂_t P_i W_i F_i Ĝ_r)`."""
    terms = [(t, Q[t] @ h(s.D[r, t].hat) @ Y[r], r) for r, t in s.D]
    terms += [(i.t, -P[n] @ W[n] @ F[n], i.r) for n, i in enumerate(s.flows)]
    return sum(np.sum((s.B[t].hat @ X) * s.G[r].hat.T, axis=1) for t, X, r in terms)


def algorithm_1(Sigma: Matrix, linear: Theta, theta: Theta, steps: int) -> Theta:
    """Lower `θᴴ Σ θ + 2 Re(linearᵀ θ)` over |θ_l| = 1, by majorisation."""
    largest = np.linalg.eigvalsh(Sigma)[-1]
    for _ in range(steps):
        theta = np.exp(1j * np.angle(largest * theta - Sigma @ theta - linear.conj()))
    return theta


def algorithm_2(s: System, mm_steps: int = 10) -> Iterator[float]:
    """EWMMSE, for one ideal BS. Yields the bound at the start and after each iteration."""
    P, theta = start(s)
    Q, T = sent(s, P)
    while True:
        paths = reflected_paths(s, theta)
        F, W, bound = combining(s, P, received(s, Q, T, theta, paths), paths)
        yield bound
        Y: ByNode = dict.fromkeys(s.noise, 0)
        for i, F_i, W_i in zip(s.flows, F, W, strict=True):
            Y[i.r] += h(F_i) @ W_i @ F_i
        Z: Any = sum(backward(s.G[r], Y[r]) for r in Y)
        P = precoding(s, F, W, Y, Z, theta, paths)
        Q, T = sent(s, P)
        theta = algorithm_1(Z * T.T, linear_term(s, P, F, W, Q, Y), theta, mm_steps)


def start(s: System) -> tuple[list[Matrix], Theta]:
    """θ = 1, and each flow's strongest eigenmodes at equal power."""
    theta = np.ones(len(s.B[s.flows[0].t].hat), complex)
    paths, P = reflected_paths(s, theta), []
    for i in s.flows:
        modes = h(np.linalg.svd(s.D[i.r, i.t].hat + paths[i.r, i.t])[2][: i.streams])
        streams = sum(other.streams for other in s.flows if other.t == i.t)
        P.append(modes * np.sqrt(s.power[i.t] / streams))
    return P, theta


# From the package's types to the ones above.


def combiners_and_bound(problem: Problem, design: Design) -> tuple[list[Matrix], float]:
    s = system_of(problem)
    given = [x for x in (design.ul_precoders, design.dl_precoders) if x is not None]
    P = [np.asarray(user, complex) for users in given for user in users]
    if design.reflect_share is None:
        return in_one_slot(problem, design, s, P, [True] * len(P))
    F, bound = [0 * h(s.D[i.r, i.t].hat @ P_i) for i, P_i in zip(s.flows, P, strict=True)], 0.0
    for is_through, share in enumerate([design.reflect_share, 1 - design.reflect_share]):
        has_turn = [any(behind(problem, i.r, i.t)) == is_through for i in s.flows]
        off: Any = {k: 0 * x for k, x in design.surface.items() if ("through" in k) != is_through}
        if design.common_precoder is not None:
            off["common_precoder"] = np.split(design.common_precoder, 2, axis=1)[is_through]
        sending = [x * P_i for x, P_i in zip(has_turn, P, strict=True)]
        own, rate = in_one_slot(problem, replace(design, **off), s, sending, has_turn)
        F, bound = list(map(np.add, F, own)), bound + float(share) * rate
    return F, bound


def in_one_slot(
    problem: Problem, design: Design, s: System, P: list[Matrix], turn: list[Any]
) -> tuple[list[Matrix], float]:
    users, shares = s.flows, design.common_shares
    if design.common_precoder is not None:
        commons = common_precoders(problem, np.asarray(design.common_precoder, complex))
        s, P = replace(s, flows=users + [Flow("bs", 0, 0, 0)] * len(commons)), P + commons
    s, R, paths = covariances(problem, design, s, P)
    R = digitised(s, P, R, paths)
    if problem.access:
        F, rates = successive(s, P, R, paths, decodings(problem, design, s, turn))
        for k, share in enumerate(() if shares is None else shares):
            n = len(users) - problem.sizes["dl_user"] + k
            rates[n] += turn[n] * float(share) * rates[common_stream_of(problem, k)]
        bound = sum(i.weight * rate for i, rate in zip(users, rates, strict=False))
    else:
        F, _, bound = combining(s, P, R, paths)
    return F[: len(users)], bound * (1 if problem.data_share is None else float(problem.data_share))


def covariances(
    problem: Problem, design: Design, s: System, P: list[Matrix]
) -> tuple[System, ByNode, ByPair]:
    """The system at the design's θ, each `R_r`, and the paths over the IRS."""
    theta = np.asarray(np.ones(1) if design.theta is None else design.theta, complex)
    Q, T = sent(s, P)
    if all(x is None for x in (design.theta_blocks, design.theta_through, problem.irs_to_irs)):
        s, added = at_theta(s, dict.fromkeys(s.D, theta), Q)
        paths = reflected_paths(s, theta)
        R = received(s, Q, T, theta, paths)
    else:
        Theta = {
            (r, t): matrix_between(problem, design, r, t) for r in s.noise for t in {*s.power, "bs"}
        }
        s, added = at_theta(s, {pair: np.diag(x) for pair, x in Theta.items()}, Q)
        c = s.real.c if s.real else 1
        paths = {(r, t): c * s.G[r].hat @ Theta[r, t] @ s.B[t].hat for r, t in s.D}
        R = received_over_any_surface(s, Q, Theta, paths)
    return s, {r: R[r] + added[r] for r in R}, paths


def matrix_between(problem: Problem, design: Design, r: Node, t: Node) -> Matrix:
    """The reflection where both nodes are on one side of an IRS, and else the transmission."""

    def whole(given: Any) -> Matrix:
        if np.ndim(given) == 1:
            return np.diag(np.asarray(given, complex))
        is_padded = len(given) * given.shape[-1] > problem.sizes["element"]
        sizes = problem.elements_of_each_irs if is_padded else [None] * len(given)
        return block_diag(*(x[:n, :n] for x, n in zip(given, sizes, strict=True))) + 0j

    sides = {"through" in key: whole(x) for key, x in design.surface.items()}
    crosses = np.repeat(behind(problem, r, t), problem.elements_of_each_irs)
    Theta = np.where(crosses[:, None], sides.get(True, sides[False]), sides[False])
    return Theta if problem.irs_to_irs is None else with_paths_between_elements(problem, Theta)


def with_paths_between_elements(problem: Problem, Theta: Matrix) -> Matrix:
    """`(I − Θ S)⁻¹ Θ`, or the first terms of its series."""
    loop, most = Theta @ np.asarray(problem.irs_to_irs, complex), problem.most_reflections
    if most is None:
        return np.linalg.solve(np.eye(len(loop)) - loop, Theta)
    return np.sum([np.linalg.matrix_power(loop, n) for n in range(most)], axis=0) @ Theta


def behind(problem: Problem, r: Node, t: Node) -> Any:
    """For each IRS, whether one of two nodes is behind it, and the other is not."""

    def of(node: Node, sides: Any) -> Any:
        own = False if node == "bs" or sides is None else np.asarray(sides[node], bool)
        return np.broadcast_to(own, problem.irs_count)

    return of(r, problem.dl_behind) != of(t, problem.ul_behind)


def system_of(problem: Problem) -> System:
    """Of one drop. An absent link is zero, and no IRS is one element with zero links."""
    if problem.subcarriers:
        raise InputError("The reference has one narrow band. Give it problem.at_subcarrier(n).")
    p: Any = jax.tree.map(lambda x: np.asarray(x, np.result_type(x.dtype, float)), problem)
    ul, dl = (range(p.sizes.get(f"{name}_user", 0)) for name in ("ul", "dl"))
    flows = [Flow(k, "bs", p.weight_ul[k], p.streams_ul) for k in ul]
    flows += [Flow("bs", j, p.weight_dl[j], p.streams_dl) for j in dl]
    for k in ul if p.ul_serving is not None else ():
        flows[k].antennas = np.repeat(p.ul_serving[k] > 0, p.sizes["bs_rx"] // p.bs_count)
    power = {i.t: float(p.power_bs.sum() if i.t == "bs" else p.power_ul[i.t]) for i in flows}
    noise = {i.r: float(p.noise_bs if i.r == "bs" else p.noise_dl[i.r]) for i in flows}

    def channel(r: Node, t: Node) -> Channel:
        source, sink = t if isinstance(t, str) else "ul", r if isinstance(r, str) else "dl"
        if (link := p.links.get(f"{source}_to_{sink}")) is None:
            rows = {"bs": "bs_rx", "irs": "element", "dl": "dl_antenna"}[sink]
            columns = {"bs": "bs_tx", "irs": "element", "ul": "ul_antenna"}[source]
            return Channel(np.zeros((p.sizes.get(rows, 1), p.sizes.get(columns, 1)), complex))
        x = jax.tree.map(lambda array: array[*(n for n in (r, t) if isinstance(n, int))], link)
        J, K = x.error_tx, x.error_rx
        if x.error_profile is not None:  # each IRS has its own variance
            roots = np.repeat(np.sqrt(x.error_profile), p.elements_of_each_irs)
            given = J if t == "irs" else K
            scaled = np.outer(roots, roots) * (np.eye(len(roots)) if given is None else given)
            J, K = (scaled, K) if t == "irs" else (J, scaled)
        whole = Channel(
            x.estimate,
            x.error_var or 0.0,
            J,
            K,
            x.cascaded_error_var or 0.0,
            x.cascade,
            x.cascaded_error_cov,
        )
        return (
            whole if x.error_by_station is None else by_station(p, whole, x.error_by_station, r, t)
        )

    D = {(r, t): channel(r, t) for r in noise for t in power}
    G, B = {r: channel(r, "irs") for r in noise}, {t: channel("irs", t) for t in power}
    return System(flows, D, G, B, power, noise, impairments_of(p.hardware), p.bs_count)


def by_station(p: Problem, H: Channel, factors: Matrix, r: Node, t: Node) -> Channel:
    """The same channel with an error for each station, or for each pair of stations."""
    (rows, columns), parts = H.hat.shape, []
    J, K = (np.eye(n) if x is None else x for n, x in ((columns, H.J), (rows, H.K)))
    for n, a in np.ndindex(p.bs_count, p.bs_count if r == t else 1):
        factor = factors[n, a] if r == t else factors[n]
        of_irs = np.sqrt(np.repeat(factor, p.elements_of_each_irs)) if "irs" in (r, t) else None

        def side(node: Node, size: int, station: int, of_irs: Any = of_irs) -> Matrix:
            if node == "bs":
                return np.diag(np.arange(size) * p.bs_count // size == station)
            return np.diag(of_irs) if node == "irs" else np.eye(size)

        rx, tx = side(r, rows, n), side(t, columns, a if r == t else n)
        variance = H.variance * (factor if of_irs is None else 1)
        parts.append(Channel(0 * H.hat, variance, tx @ J @ tx, rx @ K @ rx))
    return replace(H, variance=0.0, parts=tuple(parts))


def impairments_of(given: Hardware) -> Impairments | None:
    levels = given.tx_distortion_db, given.rx_distortion_db
    kappa, eta = (0.0 if x is None else 10 ** (x / 10) for x in levels)
    c = np.exp(-(np.deg2rad(given.phase_noise_deg) ** 2) / 2)
    real = Impairments(c, kappa, eta, given.noise_irs or 0.0, given.cancel_si)
    return None if real == Impairments() else real
