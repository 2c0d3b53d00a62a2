"""Each hyperparameter of a fit: its value, how it got that, and what it means."""

from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import WaldProblem
from dppreg.engine.request import Request
from dppreg.families.base import Setting
from dppreg.priors.hyperprior import Hyperprior
from dppreg.report.view import Hyperparameter
from dppreg.results.record import Record


def hyperparameters(record: Record) -> dict[str, Hyperparameter]:
    """By the user's names, and in the user's units."""
    family, request, posterior = record.family, record.request, record.posterior
    kernel = request.kernel
    values = request.report(posterior.fitted.hyper, posterior.problem.data.y_scale)
    meanings = {
        "g": "scale of the slopes' prior",
        "w": f"prior {'probability' if kernel.w_is_probability else 'weight'} of a term",
        "sigma2": "error variance",
        "shape": kernel.shape_meaning,
    }
    found: dict[str, Setting] = {}
    for name, label in request.labels.items():
        own = values[label], _status(name, request, posterior), meanings[name]
        found |= family.scales(own) if name == "sigma2" else {label: own}
    if isinstance(
        posterior.problem, WaldProblem
    ):  # where it only scales the covariance
        found.pop("sigma2", None)
    return {label: Hyperparameter(*own) for label, own in found.items()}


def shape_bound(posterior: Posterior) -> str | None:
    """Words for the bound that an estimated shape is on, if any."""
    shape = posterior.fitted.hyper.shape
    return posterior.problem.kernel.bound(shape) if isinstance(shape, float) else None


def _status(name: str, request: Request, posterior: Posterior) -> str:
    """How this field of a `Hyper` got its value."""
    fitted, given = posterior.fitted, getattr(request.given, name)
    if given is not None:
        return "integrated out" if isinstance(given, Hyperprior) else "fixed"
    if fitted.unidentified and name != "sigma2" and (name != "g" or not fitted.hyper.g):
        return "not identified"
    on_bound = name in fitted.at_limit or (name == "shape" and shape_bound(posterior))
    return "estimated, on a bound" if on_bound else "estimated"
