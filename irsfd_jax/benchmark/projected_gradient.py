"""The projected gradient method of Perović, Tran, Di Renzo and Flanagan (arXiv:2008.09563).

It maximises `log det(I + Z Q Zᴴ)` of one link with exact channels, `Z = D + G diag(θ) B`. As plain
NumPy, one drop at a time, it is the best simple script for that problem.
"""

from collections.abc import Iterator

import numpy as np

from irsfd_jax.reference import Matrix, Theta, h

_FIRST_STEP = 1e4
_LEAST_STEP = 1e-9
_SUFFICIENT_GAIN = 1e-5


def projected_gradient(D: Matrix, G: Matrix, B: Matrix, power: float) -> Iterator[float]:
    """The rate in bit/s/Hz after each iteration, without end. D and G are over the noise's root."""
    # Their scaling, by which one step size suits both θ and Q.
    k = 10 * max(1, power**-0.5) * np.sqrt(np.linalg.norm(D, 2) / np.linalg.norm(G @ B, 2))
    D, power = D / k, power * k**2

    def at(theta: Theta, Q: Matrix) -> tuple[Matrix, Matrix, float]:
        Z = D + (G * theta) @ B
        R = np.eye(len(Z)) + Z @ Q @ h(Z)
        return Z, R, np.linalg.slogdet(R)[1]

    theta, Q = np.full(len(B), 1 / k, complex), power / B.shape[1] * np.eye(B.shape[1])
    (Z, R, rate), step = at(theta, Q), _FIRST_STEP
    while True:
        KZ = np.linalg.solve(R, Z)
        theta_slope, Q_slope = np.sum((h(G) @ (KZ @ Q)) * B.conj(), axis=1), h(Z) @ KZ
        while step > _LEAST_STEP:
            target = theta + step * theta_slope
            tried = target / (k * np.abs(target)), _nearest_covariance(Q + step * Q_slope, power)
            moved = np.linalg.norm(tried[0] - theta) ** 2 + np.linalg.norm(tried[1] - Q) ** 2
            if (new := at(*tried))[2] >= rate + _SUFFICIENT_GAIN * moved:
                (theta, Q), (Z, R, rate) = tried, new
                break
            step /= 2
        yield float(rate / np.log(2))


def _nearest_covariance(Y: Matrix, power: float) -> Matrix:
    """The nearest Q ⪰ 0 with `Tr Q ≤ power`: the eigenvalues fall by one level, and stop at 0."""
    values, V = np.linalg.eigh(Y)
    level = max(0, np.max((np.cumsum(values[::-1]) - power) / np.arange(1, len(values) + 1)))
    return (V * np.maximum(values - level, 0)) @ h(V)
