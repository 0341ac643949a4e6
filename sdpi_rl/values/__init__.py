"""Value models. Each gives its own shifted stencil, and that stencil's Jacobian in the parameters."""
