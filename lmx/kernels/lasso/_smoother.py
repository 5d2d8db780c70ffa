"""Ridge's held-out predictions of many targets at many penalties, as matrix products. It runs on NumPy arrays too."""

from collections.abc import Callable
from typing import NamedTuple

from ..algebra._types import Array, Float


class Smoother(NamedTuple):
    """The penalties only rescale r components. Those scalings are mixtures of k, and so are their predictions."""

    onto: Float[Array, "1+r train"]  # the components, the mean's first
    basis: Float[Array, "k*test r"]
    mixing: Float[Array, "l k"]

    def predictions(self, y: Float[Array, "train t"]) -> Float[Array, "l test t"]:
        """About the targets' weighted means, so that those cost no digits."""
        mean = self.onto[0] @ y
        own = self.basis @ (self.onto[1:] @ (y - mean))
        predicted = (self.mixing @ own.reshape(self.mixing.shape[1], -1)).reshape(len(self.mixing), -1, y.shape[1])
        predicted += mean
        return predicted


def mean_losses(
    loss: Callable[[Array, Array], Array], shared: tuple[Smoother, Array], items: tuple[Array, Array]
) -> Float[Array, "t l"]:
    """For the test rows' shares of the weight, and each target's training and test responses."""
    (smoother, shares), (train, test) = shared, items
    return (shares @ loss(test.T, smoother.predictions(train.T))).T
