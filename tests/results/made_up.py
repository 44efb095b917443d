"""Results with chosen values, for which nothing is simulated."""

import numpy as np

from irsfd_jax.cli.report import report_on
from irsfd_jax.model.layout import METRICS
from irsfd_jax.store.records import Store
from irsfd_jax.store.series import Request, Series, records


def series(scheme="FD-IRS-RB", rates=(1, 2, 3), status=(0, 1, 1), users=(1, 1), **settings):
    shares = np.outer(rates, np.arange(1.0, 1 + sum(users)))
    values = dict.fromkeys(METRICS, np.array(rates, float)) | {"status": np.array(status)}
    values |= {f"user_{name}": shares for name in (*METRICS, "power")}
    values |= {"iterations": np.array(status)}
    defaults = {"snr_db": 0.0, "rho": 0.4, "irs_size": [2, 3], "solver": "ewmmse"}
    defaults |= {"scenario.ul_users": users[0], "scenario.dl_users": users[1]}
    return Series(defaults | settings, scheme, records(values), "drops")


def publish(experiment, results, folder):
    store, requests = Store(folder), []
    for index, each in enumerate(results):
        store.write(str(index), 0, each.values)
        requests.append(Request(str(index), each.scheme, each.settings, len(each.values), None))
    return report_on(folder, {experiment: requests})
