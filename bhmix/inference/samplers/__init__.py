"""The E-step samplers, behind one interface."""

from functools import partial

from bhmix.inference.samplers import hmc, importance, nuts
from bhmix.inference.samplers.base import Sampler

SAMPLERS = {
    "hmc": Sampler(
        partial(hmc.advance, lengths=hmc.LEAPFROGS, first=0),
        weighted=False,
        blocks_per_step=1,
        short_paths=partial(hmc.advance, lengths=hmc.FEWER_LEAPFROGS, first=0),
        for_standard_normal=partial(hmc.advance, lengths=hmc.MAPPED_LEAPFROGS, first=0),
        runs_in_numpy=True,
    ),
    "nuts": Sampler(nuts.advance, weighted=False, blocks_per_step=1),
    # Self-normalised weights are biased by O(1 / draws), and EM turns a small bias into a drift.
    "importance": Sampler(importance.advance, weighted=True, blocks_per_step=25),
}
