"""The paper's algorithm: evaluate on the shifted stencil, then improve greedily."""
