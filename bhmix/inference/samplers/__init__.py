"""The E-step samplers, behind one interface."""

from bhmix.inference.samplers import hmc, importance, nuts
from bhmix.inference.samplers.base import Sampler

SAMPLERS = {
    "hmc": Sampler(hmc.advance, weighted=False, blocks_per_step=1),
    "nuts": Sampler(nuts.advance, weighted=False, blocks_per_step=1),
    # Self-normalised weights are biased by O(1 / draws), and EM turns a small bias into a drift.
    "importance": Sampler(importance.advance, weighted=True, blocks_per_step=25),
}
