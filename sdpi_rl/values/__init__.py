"""Value models. Each gives its own shifted stencil, and that stencil's Jacobian in the parameters."""

from sdpi_rl.values.base import ValueModel
from sdpi_rl.values.dense import DenseValue
from sdpi_rl.values.local import PairValue, WindowValue
from sdpi_rl.values.module import ModuleValue
from sdpi_rl.values.spectral import SpectralValue
from sdpi_rl.values.terms import TermValue

MODELS: dict[str, type[ValueModel]] = {
    model.kind: model for model in (DenseValue, PairValue, WindowValue, SpectralValue, ModuleValue, TermValue)
}
