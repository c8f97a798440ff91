"""Start a fit from a trained model."""

from batlight.errors import BatlightError
from batlight.nn import Model
from batlight.runs.checkpoint import Checkpoint, describe
from batlight.training.compatibility import differences


def check_shape(saved: Checkpoint, network: Model) -> None:
    """The recipe must name the same parts and channels, and give every weight the same shape.

    The fusion may be another, so that several can be tried on the same branches.
    """
    then, now = (
        {
            "model": {
                key: slot["class_path"] for key, slot in entry["network"].items() if key != "fusion"
            },
            "data": {key: entry["data"][key] for key in ("preprocessing", "channels", "scaling")},
        }
        for entry in (saved.entry, describe(network))
    )
    shapes = [
        {k: v.shape for k, v in w.items() if not k.startswith("fusion.")}
        for w in (saved.weights, network.state_dict())
    ]
    found = list(differences("", then, now))
    if not found and shapes[0] != shapes[1]:
        then, now = (
            {"model": e["network"], "data": {"length": e["data"]["length"]}}
            for e in (saved.entry, describe(network))
        )
        found = list(differences("", then, now)) or [("model", "other sizes", "its own")]
    for key, before, after in found:
        raise BatlightError(
            f"--init_from: {key} is {after!r} in the recipe, but {before!r} in {saved.path}. "
            "Fine-tuning needs the same network and channels; set it to that."
        )


def start_from(saved: Checkpoint, network: Model) -> None:
    """Take over what was learned by gradient.

    The scalers, and all else that is calibrated, are fitted on the new data. So a cell of another
    size or voltage reaches the weights in the range that they know.
    """
    shapes = {name: parameter.shape for name, parameter in network.named_parameters()}
    learned = {name: own for name, own in saved.weights.items() if shapes.get(name) == own.shape}
    network.load_state_dict(learned, strict=False)
