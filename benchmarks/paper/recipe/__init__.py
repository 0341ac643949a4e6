"""The paper's own recipe: V = g + tau F, trained by Adam on the library's equation and its greedy step."""
