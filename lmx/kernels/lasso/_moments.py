"""A least-squares problem for each of f folds, as a Gram matrix or as shared rows, behind one interface.

Columns are centred and scaled within each fold, and the weights sum to one. A column is known by its
*image*: its row of the Gram matrix, or its transformed values.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..algebra._arrays import namespace
from ..algebra._settings import kernel_settings
from ..algebra._shapes import require_shape
from ..algebra._types import Array, Float, Int


class Gram(NamedTuple):
    """Choose this when there are no more columns than rows."""

    gram: Float[Array, "f p p"]
    cross: Float[Array, "f p"]  # X'y
    total: Float[Array, " f"]  # y'y
    diagonal: Float[Array, "f p"]
    x: None = None

    def image(self, j: Int[Array, " f"]) -> Float[Array, "f p"]:
        """Give the image of one column in each fold: its row of the Gram matrix.

        Parameters
        ----------
        j : array [f]
            The columns.

        Returns
        -------
        array [f, p]
            The images.
        """
        return self.gram[jnp.arange(len(j)), j]

    def combine(self, beta: Float[Array, "f l p"]) -> Float[Array, "f l p"]:
        """Give the images of Xβ.

        Parameters
        ----------
        beta : array [f, l, p]
            Coefficients.

        Returns
        -------
        array [f, l, p]
            The images.
        """
        return beta @ self.gram

    def correlate(self, images: Float[Array, "f l p"]) -> Float[Array, "f l p"]:
        """Multiply the vectors behind some images by X'.

        Parameters
        ----------
        images : array [f, l, p]
            From `combine`.

        Returns
        -------
        array [f, l, p]
            The products.
        """
        return images

    def inner(self, images: Float[Array, "f l p"], image: Array, j: Int[Array, " f"]) -> Float[Array, "f l"]:
        """Give one column of `correlate`.

        Parameters
        ----------
        images : array [f, l, p]
            From `combine`.
        image : array [f, p]
            That column's own image.
        j : array [f]
            Its number.

        Returns
        -------
        array [f, l]
            The products.
        """
        return images[jnp.arange(len(j)), :, j]


class RowMoments(NamedTuple):
    """Choose this when columns far outnumber rows: all folds share one X, and nothing is p × p."""

    root_weights: Float[Array, "f n"]
    free: Float[Array, "f n q"]  # an orthonormal basis of the weighted intercept and unpenalised columns
    inverse_scale: Float[Array, "f p"]
    y: Float[Array, "f n"]  # weighted, with the free columns taken out
    cross: Float[Array, "f p"]
    total: Float[Array, " f"]
    diagonal: Float[Array, "f p"]
    x: Float[Array, "n p"]

    def _project(self, values: Float[Array, "f l n"]) -> Float[Array, "f l n"]:
        weighted = values * self.root_weights[:, None]
        return weighted - (weighted @ self.free) @ self.free.mT

    def image(self, j: Int[Array, " f"]) -> Float[Array, "f n"]:
        """The image of one column in each fold."""
        return self._project((self.x[:, j].T * self.inverse_scale[jnp.arange(len(j)), j, None])[:, None])[:, 0]

    def images(self) -> Float[Array, "f p n"]:
        """The images of all columns."""
        return self._project(self.x.T * self.inverse_scale[..., None])

    def images_of(self, columns: Int[Array, "f m"]) -> Float[Array, "f m n"]:
        """The images of some columns in each fold."""
        scales = namespace(columns, self.inverse_scale).take_along_axis(self.inverse_scale, columns, 1)
        return self._project(self.x.T[columns] * scales[..., None])

    def combine(self, beta: Float[Array, "f l p"]) -> Float[Array, "f l n"]:
        """The images of Xβ."""
        return self._project((beta * self.inverse_scale[:, None]) @ self.x.T)

    def correlate(self, images: Float[Array, "f l n"]) -> Float[Array, "f l p"]:
        """X' times the vectors behind the images."""
        return (images * self.root_weights[:, None]) @ self.x * self.inverse_scale[:, None]

    def inner(self, images: Float[Array, "f l n"], image: Float[Array, "f n"], j: Array) -> Float[Array, "f l"]:
        """Column j of `correlate`, given that column's image."""
        return jnp.einsum("fln,fn->fl", images, image)


Moments = Gram | RowMoments


@kernel_settings()
def gram_moments(x: Float[Array, "n p"], y: Float[Array, " n"]) -> Gram:
    """Reduce a regression to its cross-products.

    Parameters
    ----------
    x : array [n, p]
        Columns that are already centred and scaled as wanted.
    y : array [n]
        The response, likewise.

    Returns
    -------
    Gram
        Of one fold.
    """
    require_shape("x", x, "n", "p")
    require_shape("y", y, len(x))
    gram = x.T @ x / len(y)
    return Gram(gram[None], (y @ x / len(y))[None], (y @ y / len(y))[None], jnp.diag(gram)[None])
