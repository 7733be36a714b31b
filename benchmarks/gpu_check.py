"""Fits every kind of evidence on a GPU and on the CPU, and puts every call to both.

make gpu-check
"""

import argparse
import sys
import tempfile
import time
import traceback
import warnings
from typing import Any

import torch
from torch import Tensor

from benchmarks.problems.generated import CASES, calls_of, near
from benchmarks.speed.measure import compile_all_loops
from tgp_top import TOP, evaluate
from tgp_top.terms.extra.given import Dot

# Each device rounds its own sums, so two fits differ a little. One model on two devices must not.
AUC_TOLERANCE = 0.01
SCORE_TOLERANCE = 1e-3
# These build the kernels again, whose neighbours and singular vectors may tie.
REFIT_TOLERANCE = 0.02
_REFITS = ("update", "update(graphs)", "remove", "held_out_scores", "past scores", "on")
_CHOICES = ("route", "loss", "regressor", "head", "hold_out", "bank", "kappa", "reach")
_QUERIES = 2000


def _error(there: Tensor, here: Tensor) -> float:
    """The norm of the difference, as a share of the whole."""
    there, here = (x.detach().cpu().double().nan_to_num(0, 0, 0) for x in (there, here))
    return float((there - here).norm() / here.norm().clamp(min=1e-30))


def _errors(job: Any, model: Any, device: str) -> dict[str, float]:
    """Of each call, between one model on the device and on the host."""
    if isinstance(model, torch.nn.Module):
        asked = job.test[:, :50]
        return {"score": _error(model(asked), model.cpu()(asked))}
    extra = {k: x for k, x in job.keywords.get("extra", {}).items() if not isinstance(x, Dot)}
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model")
        here, back = (TOP.load(f"{folder}/model", device=x, extra=extra) for x in ("cpu", device))
    scores = back.score(job.test[:, :50], **job.usual)
    assert scores.device.type == torch.device(device).type
    errors = {"load": _error(scores, here.score(job.test[:, :50], **job.usual))}
    for name, call in calls_of(job, model).items():
        try:
            errors[name] = _error(call(model), call(here))
        except Exception:  # One missing kernel must not hide the other calls.
            traceback.print_exc()
            errors[name] = float("inf")
    return errors


def _run(job: Any, device: str) -> tuple[Any, float, float, float]:
    """The model, its AUC, and the seconds of its fit and of its answers."""
    torch.manual_seed(0)
    start = time.perf_counter()
    model = job.fit(device)
    how = getattr(job, "usual", {})
    with torch.no_grad():
        float(model.score(job.test[:, :1], **how))  # The device has then finished.
        fitted = time.perf_counter()
        asked = job.test[:, :_QUERIES]
        if isinstance(model, TOP):
            model.recommend(asked, job.mode, **how)[1].cpu()
        else:
            model.score_all(asked, job.mode).topk(10).indices.cpu()
    answered = time.perf_counter()
    auc = evaluate(model, job.test, job.mode, job.train, max_queries=200, **how)["auc"]
    return model, auc, fitted - start, answered - fitted


def compare(name: str, device: str, nodes: int | None = None) -> list[str]:
    """A row of the table. Its last cell is ``ok``, or else names what differs."""
    build, usual = CASES[name]
    torch.manual_seed(0)
    job = build(nodes or usual)
    models, aucs, fits, answers = zip(_run(job, "cpu"), _run(job, device), strict=True)
    first, second = (getattr(model, "settings", {}) for model in models)
    errors = _errors(job, models[1], device)
    faults = [key for key in _CHOICES if first.get(key) != second.get(key)]
    faults += ["AUC"] * (abs(aucs[0] - aucs[1]) > AUC_TOLERANCE)
    for call, error in errors.items():
        if not error <= (REFIT_TOLERANCE if call in _REFITS else SCORE_TOLERANCE):
            faults.append(f"{call} {error:.0e}")
    return [
        f"{nodes or usual:,}",
        f"{aucs[0]:.3f} / {aucs[1]:.3f}",
        f"{max(x for call, x in errors.items() if call not in _REFITS):.0e}",
        *(f"{host:.2f} / {other:.2f}" for host, other in (fits, answers)),
        ", ".join(faults) or "ok",
    ]


def main(arguments: list[str] | None = None) -> int:
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else None
    parser = argparse.ArgumentParser(description="Compares every fit and call on a GPU and a CPU.")
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--device", default=found, help="by default cuda, or else mps")
    parser.add_argument("--nodes", type=int, help="the nodes of each graph, for all cases")
    args = parser.parse_args(arguments)
    if args.device is None:
        parser.error(f"torch {torch.__version__} finds no GPU")
    name = torch.cuda.get_device_name(args.device) if "cuda" in args.device else args.device
    print(f"The CPU with {torch.get_num_threads()} thread(s) / {name}; torch {torch.__version__}")
    compile_all_loops()
    TOP(device=args.device).fit([60, 60], near(60, 500))  # This loads the device's libraries.
    print("| Case | Nodes | AUC | Error | Fit, s | Answers, s | |\n|" + " --- |" * 7)
    failures = 0
    for case in args.cases or CASES:
        try:
            with warnings.catch_warnings(action="ignore"):
                row = compare(case, args.device, args.nodes)
        except Exception:
            traceback.print_exc()
            row = ["FAILED"]
        print(f"| {case} | {' | '.join(row)} |", flush=True)
        failures += row[-1] != "ok"
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
