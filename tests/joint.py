"""A small joint filter: VV and VH are averaged with the same weights, which their total power sets."""

import numpy as np

from tilespeckle.filters.base import Outputs, WindowFilter
from tilespeckle.kernels.windows import compute_box_mean


class Joint(WindowFilter):
    """A weighted mean that counts dark pixels more."""

    name = "joint"
    uses_noise = False
    filters_pairs = True

    def estimate(self, inputs):
        weight = (1 + np.nansum(inputs.blocks, axis=0)) ** -0.5
        return Outputs(
            [
                compute_box_mean(block * weight, self.radius) / compute_box_mean(block * 0 + weight, self.radius)
                for block in inputs.blocks
            ]
        )
