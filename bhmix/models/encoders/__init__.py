"""From values to scores, and from vertices back to curves.

A choice is a `Transform` in a file of its own. `basis` learns the components that follow it, and
`encoder` joins the two.
"""

from bhmix.models.encoders.base import Transform
from bhmix.models.encoders.shapes import Shapes
from bhmix.models.encoders.values import Values

TRANSFORMS: dict[str, type[Transform]] = {"shape": Shapes, "linear": Values}
