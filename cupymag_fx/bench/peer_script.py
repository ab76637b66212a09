"""The problems of `peer.py` in magnum.np. It runs as a script, by a Python with that package."""

import json
import logging
import sys
import time
from typing import Any


def _magnet(peer: Any, job: dict[str, Any]) -> tuple[Any, list[Any]]:
    is_periodic = "hole" in job
    state = peer.State(
        peer.Mesh(tuple(job["cells"]), tuple(job["size"]), pbc=(int(is_periodic),) * 3)
    )
    state.material = {"Ms": state.Constant([8e5]), "A": state.Constant([1.3e-11]), "alpha": 0.02}
    state.m = peer.normalize(state.Constant(job["initial"]))
    for values in (state.material["Ms"], state.material["A"], state.m) if is_periodic else ():
        values[
            tuple(slice((n - k) // 2, (n + k) // 2) for n, k in zip(job["cells"], job["hole"]))
        ] = 0
    return state, [peer.DemagFieldPBC() if is_periodic else peer.DemagField(), peer.ExchangeField()]


def _evaluation(peer: Any, job: dict[str, Any]) -> dict[str, Any]:
    (state, terms) = _magnet(peer, job)
    times = []
    for _ in range(20):
        started = time.perf_counter()
        float((terms[0].h(state) + terms[1].h(state))[0, 0, 0, 0])  # waits for a GPU
        times.append(time.perf_counter() - started)
    return {"seconds": min(times)}


def _curve(peer: Any, job: dict[str, Any]) -> dict[str, Any]:
    state, terms = _magnet(peer, job)

    def along(H: float) -> float:
        peer.MinimizerBB([*terms, peer.ExternalField([H / 3**0.5] * 3)]).minimize(state)
        return float(state.avg(state.m).sum())

    for H in job["saturating"]:
        along(H)
    started = time.perf_counter()
    field = 0.0
    step = job["step"]
    while step > job["refine"] / 2:
        before = state.m.clone()
        if along(field - step) > 0:
            field = field - step
            step = step if step == job["step"] else step / 2
        else:
            state.m = before
            step = step / 2
    return {"seconds": time.perf_counter() - started, "value": step - field}


def _motion(peer: Any, job: dict[str, Any]) -> dict[str, Any]:
    state, terms = _magnet(peer, job)
    peer.MinimizerBB([*terms, peer.ExternalField(job["before"])]).minimize(state)
    limits = dict.fromkeys(("atol", "rtol"), job["tolerance"])
    state.t = 0.0
    llg = peer.LLGSolver([*terms, peer.ExternalField(job["field"])], **limits)
    llg.dm(state.t, state.m, state)  # so that nothing is compiled on the clock
    means = [state.avg(state.m).tolist()]
    started = time.perf_counter()
    for _ in range(job["rows"]):
        llg.step(state, job["every"])
        means.append(state.avg(state.m).tolist())
    return {"seconds": time.perf_counter() - started, "m": means}


if __name__ == "__main__":
    import magnumnp

    magnumnp.set_log_level(logging.ERROR)
    solvers = {"evaluation": _evaluation, "curve": _curve, "motion": _motion}
    found = [solvers[job["kind"]](magnumnp, job) for job in json.load(sys.stdin)]
    print(json.dumps({"version": magnumnp.__version__, "results": found}))
