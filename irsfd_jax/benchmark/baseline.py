"""The equations as printed, in dense complex128 NumPy, one drop at a time.

It shares no arithmetic with the JAX kernels, so it is both the tests' reference and the
benchmark's baseline. It is what a careful MATLAB script would do: Z, T and Σ are L × L
matrices, formed once an iteration; λmax comes from `eigvalsh`, and λ from bisection.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Inexact

from irsfd_jax.model.problem import Design, Problem

Matrix = Inexact[np.ndarray, "_rows _columns"]
Theta = Complex[np.ndarray, " element"]
Node = str | int  # "bs", or a user's index

_BISECTION_STEPS = 40


def _h(matrix: Matrix) -> Matrix:
    return matrix.conj().T


@dataclass
class DenseLink:
    mean: Matrix
    variance: float = 0.0
    j: Matrix | None = None  # None is the identity
    k: Matrix | None = None

    def forward(self, x: Matrix) -> Matrix:
        """`E[H X Hᴴ]`."""
        power = np.trace(x) if self.j is None else np.sum(x * self.j)
        return _plus(self.mean @ x @ _h(self.mean), self.variance * power.real, self.k)

    def backward(self, y: Matrix) -> Matrix:
        """`E[Hᴴ Y H]`."""
        power = np.trace(y) if self.k is None else np.sum(self.k * y.T)
        shape = None if self.j is None else self.j.T
        return _plus(_h(self.mean) @ y @ self.mean, self.variance * power.real, shape)


def _plus(matrix: Matrix, scale: float, shape: Matrix | None) -> Matrix:
    if shape is not None:
        return matrix + scale * shape
    matrix.flat[:: len(matrix) + 1] += scale
    return matrix


@dataclass
class Flow:
    tx: Node
    rx: Node
    weight: float
    streams: int


class DenseDrop:
    """One drop of a `Problem`. Absent links are zero; no IRS is one element with zero links."""

    def __init__(self, problem: Problem) -> None:
        p: Any = jax.tree.map(
            lambda x: np.asarray(x, complex if np.iscomplexobj(x) else float), problem
        )
        sizes = problem.sizes
        ul, dl = range(sizes.get("ul_user", 0)), range(sizes.get("dl_user", 0))
        self.elements = sizes.get("element", 1)
        self.flows = [Flow(k, "bs", p.weight_ul[k], p.streams_ul) for k in ul]
        self.flows += [Flow("bs", j, p.weight_dl[j], p.streams_dl) for j in dl]
        self.power = {f.tx: p.power_bs if f.tx == "bs" else p.power_ul[f.tx] for f in self.flows}
        self.noise = {f.rx: p.noise_bs if f.rx == "bs" else p.noise_dl[f.rx] for f in self.flows}

        def link(rx: Node, tx: Node) -> DenseLink:
            source, columns = {"bs": ("bs", "bs_tx"), "irs": ("irs", "element")}.get(
                str(tx), ("ul", "ul_antenna")
            )
            sink, rows = {"bs": ("bs", "bs_rx"), "irs": ("irs", "element")}.get(
                str(rx), ("dl", "dl_antenna")
            )
            given = p.links.get(f"{source}_to_{sink}")
            if given is None:
                return DenseLink(np.zeros((sizes.get(rows, 1), sizes.get(columns, 1)), complex))
            users = tuple(node for node in (rx, tx) if isinstance(node, int))
            one = jax.tree.map(lambda array: array[users], given)
            return DenseLink(one.estimate, one.error_var or 0.0, one.error_tx, one.error_rx)

        self.d = {(r, t): link(r, t) for r in self.noise for t in self.power}
        self.g = {r: link(r, "irs") for r in self.noise}
        self.b = {t: link("irs", t) for t in self.power}

    def cascades(self, theta: Theta) -> dict[tuple[Node, Node], Matrix]:
        """`Ĝ_r Θ B̂_t`."""
        return {(r, t): (self.g[r].mean * theta) @ self.b[t].mean for r, t in self.d}

    def covariances(self, precoders: list[Matrix]) -> tuple[dict[Node, Any], Any]:
        """Each `Q_t`, and T."""
        pairs = list(zip(self.flows, precoders, strict=True))
        q: dict[Node, Any] = {t: sum(p @ _h(p) for f, p in pairs if f.tx == t) for t in self.power}
        return q, sum(self.b[t].forward(q[t]) for t in q)

    def received(
        self, q: dict[Node, Matrix], t_irs: Matrix, theta: Theta, cascades: dict[Any, Matrix]
    ) -> dict[Node, Matrix]:
        """Each `R_r`."""
        reflected = t_irs * np.outer(theta, theta.conj())
        result = {}
        for r, noise in self.noise.items():
            total = _plus(self.g[r].forward(reflected), float(noise), None)
            for t in q:
                cross = cascades[r, t] @ q[t] @ _h(self.d[r, t].mean)
                total += self.d[r, t].forward(q[t]) + cross + _h(cross)
            result[r] = total
        return result

    def receivers(
        self, precoders: list[Matrix], received: dict[Node, Matrix], cascades: dict[Any, Matrix]
    ) -> tuple[list[Matrix], list[Matrix], float]:
        """Each `F_i` and `W_i`, and the bound."""
        combiners, weights, bound = [], [], 0.0
        for flow, precoder in zip(self.flows, precoders, strict=True):
            s = (self.d[flow.rx, flow.tx].mean + cascades[flow.rx, flow.tx]) @ precoder
            combiners.append(_h(np.linalg.solve(received[flow.rx], s)))
            inverse = np.linalg.inv(np.eye(flow.streams) - combiners[-1] @ s)
            weights.append(flow.weight * (inverse + _h(inverse)) / 2)
            bound += flow.weight * np.linalg.slogdet(inverse)[1] / np.log(2)
        return combiners, weights, float(bound)

    def evaluate(self, design: Design) -> tuple[list[Matrix], float]:
        """The MMSE combiners and the bound of a design."""
        given = [x for x in (design.ul_precoders, design.dl_precoders) if x is not None]
        precoders = [np.asarray(user, complex) for users in given for user in users]
        theta = np.asarray(np.ones(1) if design.theta is None else design.theta, complex)
        cascades = self.cascades(theta)
        received = self.received(*self.covariances(precoders), theta, cascades)
        combiners, _, bound = self.receivers(precoders, received, cascades)
        return combiners, bound

    def start(self) -> tuple[list[Matrix], Theta]:
        theta = np.ones(self.elements, complex)
        cascades, precoders = self.cascades(theta), []
        for flow in self.flows:
            channel = self.d[flow.rx, flow.tx].mean + cascades[flow.rx, flow.tx]
            streams = sum(other.streams for other in self.flows if other.tx == flow.tx)
            modes = _h(np.linalg.svd(channel)[2][: flow.streams])
            precoders.append(modes * np.sqrt(self.power[flow.tx] / streams))
        return precoders, theta

    def ewmmse(self, mm_steps: int = 10) -> Iterator[float]:
        """The bound at the start and after each iteration, without end."""
        precoders, theta = self.start()
        q, t_irs = self.covariances(precoders)
        while True:
            cascades = self.cascades(theta)
            received = self.received(q, t_irs, theta, cascades)
            f, w, bound = self.receivers(precoders, received, cascades)
            yield bound
            y: dict[Node, Any] = dict.fromkeys(self.noise, 0)
            for flow, f_i, w_i in zip(self.flows, f, w, strict=True):
                y[flow.rx] += _h(f_i) @ w_i @ f_i
            z: Any = sum(self.g[r].backward(y[r]) for r in y)
            precoders = self._precoders(f, w, y, z * np.outer(theta.conj(), theta), cascades)
            q, t_irs = self.covariances(precoders)

            sigma = z * t_irs.T
            terms = [(t, q[t] @ _h(self.d[r, t].mean) @ y[r], r) for r, t in self.d]
            terms += [
                (flow.tx, -p_i @ w_i @ f_i, flow.rx)
                for flow, p_i, w_i, f_i in zip(self.flows, precoders, w, f, strict=True)
            ]
            s: Any = sum(np.sum((self.b[t].mean @ x) * self.g[r].mean.T, 1) for t, x, r in terms)
            largest = np.linalg.eigvalsh(sigma)[-1]
            for _ in range(mm_steps):
                theta = np.exp(1j * np.angle(largest * theta - sigma @ theta - s.conj()))

    def _precoders(
        self,
        f: list[Matrix],
        w: list[Matrix],
        y: dict[Node, Matrix],
        z_reflected: Matrix,
        cascades: dict[Any, Matrix],
    ) -> list[Matrix]:
        precoders = {}
        for t, power in self.power.items():
            x = self.b[t].backward(z_reflected)
            for r in y:
                cross = _h(self.d[r, t].mean) @ y[r] @ cascades[r, t]
                x += self.d[r, t].backward(y[r]) + cross + _h(cross)
            values, vectors = np.linalg.eigh(x)
            in_range = values > 1e-13 * values[-1]  # the minimum-norm solution
            values, vectors = values[in_range], vectors[:, in_range]
            targets = {
                i: _h(f[i] @ (self.d[flow.rx, t].mean + cascades[flow.rx, t]) @ vectors) @ w[i]
                for i, flow in enumerate(self.flows)
                if flow.tx == t
            }
            energy: Any = sum(np.sum(np.abs(target) ** 2, axis=1) for target in targets.values())
            low = high = 0.0
            if np.sum(energy / values**2) > power:
                high = np.sqrt(energy.sum() / power)
                for _ in range(_BISECTION_STEPS):
                    middle = (low + high) / 2
                    over = energy @ (values + middle) ** -2 > power
                    low, high = (middle, high) if over else (low, middle)
            for i, target in targets.items():
                precoders[i] = vectors @ (target / (values + high)[:, None])
        return [precoders[i] for i in range(len(self.flows))]
