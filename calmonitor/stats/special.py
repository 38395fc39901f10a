"""SciPy's special functions, imported on first use. `status` needs the statistics' types, and seldom their work."""

from collections.abc import Callable
from typing import Any

import scipy


def _on_first_use(name: str) -> Callable[..., Any]:
    return lambda *arguments, **options: getattr(scipy.special, name)(*arguments, **options)


bdtrc = _on_first_use("bdtrc")
betaincinv = _on_first_use("betaincinv")
chdtrc = _on_first_use("chdtrc")
chdtri = _on_first_use("chdtri")
expit = _on_first_use("expit")
exprel = _on_first_use("exprel")
log_expit = _on_first_use("log_expit")
log_softmax = _on_first_use("log_softmax")
logit = _on_first_use("logit")
logsumexp = _on_first_use("logsumexp")
ndtr = _on_first_use("ndtr")
ndtri = _on_first_use("ndtri")
pdtr = _on_first_use("pdtr")
rel_entr = _on_first_use("rel_entr")
softmax = _on_first_use("softmax")
stdtrit = _on_first_use("stdtrit")
xlog1py = _on_first_use("xlog1py")
