"""The figures of the audit page."""

from __future__ import annotations

import warnings

import matplotlib as mpl

from sdpi_rl.auditing.figures.canvas import Picture, colours_of
from sdpi_rl.auditing.figures.episode import draw_episode
from sdpi_rl.auditing.figures.robustness import draw_estimates, draw_margins
from sdpi_rl.auditing.figures.summaries import draw_paired_costs, draw_slices
from sdpi_rl.auditing.trials import Evidence, Trial
from sdpi_rl.envs.marks import PLAIN_TEXT

__all__ = ["colours_of", "draw_figures"]

_STYLE = PLAIN_TEXT | {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}


def draw_figures(trials: dict[str, Trial], evidence: Evidence) -> list[Picture]:
    """Every figure for which the audit has something to show, in the page's order."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show such a name in full
        drawers = (draw_margins, draw_episode, draw_estimates, draw_paired_costs, draw_slices)
        return [picture for draw in drawers for picture in draw(trials, evidence)]
