"""What changes with more than two classes: the margin that one ellipsoid can meet.

With rows at q = 1 + m and midpoints at q = 1 − m, the directions of two classes need a cosine of at
most (1 − 3m) / (1 + m). K directions reach −1 / (K − 1) at best, so m ≤ K / (3K − 4).
"""

from esmopt.errors import IncompatibleError, warn
from esmopt.parts.losses import LossTerm
from esmopt.registry import Default

_MARGIN_OF_MANY = 0.25
"""The default margin with more than two classes. Any up to 1/3 can be met, and those from 0.15 to
0.35 classify alike."""


def loss_for(loss: LossTerm, n_classes: int) -> LossTerm:
    """Return the loss for so many classes. A margin that the user set is kept, with any warning."""
    if n_classes == 2:
        return loss
    if isinstance(getattr(loss, "margin", None), Default):
        return loss.replace(margin=_MARGIN_OF_MANY)
    if -loss.corner > (most := n_classes / (3 * n_classes - 4)):
        message = (
            f"No ellipsoid can meet margin={-loss.corner:g} between {n_classes} classes, which "
            f"leave room for {most:.3f} at most. Even well separated rows will have a loss. Use a "
            f'margin of {_MARGIN_OF_MANY}, or multi_class="ovo".'
        )
        warn(UserWarning(message))
    return loss


def refusal_of_classes(name: str, n_classes: int) -> IncompatibleError:
    """Build the error of a formulation or a solver that takes only two classes."""
    return IncompatibleError(
        f"y has {n_classes} classes, but with {name} one ellipsoid separates two. Use "
        'VariantClassifier or compare with multi_class="ovo", which fits an ellipsoid for each '
        "pair of classes, or solve MidpointFormulation with SmoothSolver."
    )
