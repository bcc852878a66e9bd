"""Connected regions of a host array."""

import numpy as np

from becalm._backends.kernels.pointwise import Array


def enclosed_regions(mask: Array) -> list[Array]:
    """The indices of each connected part of a plane's mask that does not reach the plane's edge."""
    from scipy import ndimage

    labels, _ = ndimage.label(mask, structure=np.ones((3, 3)))
    outer = {*labels[[0, -1]].ravel().tolist(), *labels[:, [0, -1]].ravel().tolist(), 0}
    found = ndimage.value_indices(labels)
    return [np.transpose(indices) for label, indices in found.items() if label not in outer]
