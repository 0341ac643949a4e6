"""Programs as C99, in float or double: loops over `const` tables and one array of working memory."""

from sdpi_rl.graphs.c.compiler import load
from sdpi_rl.graphs.c.function import Function
from sdpi_rl.graphs.c.lanes import Code
from sdpi_rl.graphs.c.unit import Unit

__all__ = ["Code", "Function", "Unit", "load"]
