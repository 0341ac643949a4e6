"""What the page chooses to draw."""

import re

import numpy as np
import pytest
import torch
from cases import squares

from sdpi_rl import Box, ControlEnv, Problem, audit, make_baseline
from sdpi_rl.auditing.figures import colours_of
from sdpi_rl.auditing.figures.layout import find_layout
from sdpi_rl.auditing.slices import take_slices
from sdpi_rl.simulation.closed_loop import rollout


def problem_of(drift, dim, controls=1):
    sets = {"controls": Box([-1] * controls, [1] * controls), "domain": Box([-1] * dim, [1] * dim)}
    return Problem(lambda t, x, u: drift(x) + u[:, :1], lambda t, x, u: squares(x) + squares(u), horizon=0.2, **sets)


def line(size):
    return torch.ones(size - 1).diag(1).double() + torch.ones(size - 1).diag(-1).double()


PLATE = torch.kron(line(5), torch.eye(8)) + torch.kron(torch.eye(5), line(8))
NETWORK = (torch.rand(40, 40, generator=torch.Generator().manual_seed(0)) < 0.1).double()


def flock(x):
    agents = x.view(len(x), -1, 4)
    return torch.cat([agents[..., 2:], agents[..., :2].mean(1, keepdim=True) - agents[..., :2]], 2).flatten(1)


@pytest.mark.parametrize(
    ("drift", "firsts", "width"),
    [
        (lambda x: x @ PLATE, [[0, 1]], 8),
        (lambda x: x @ line(40), [[0, 1]], None),
        (lambda x: x @ NETWORK, [[0, 1]], None),
        (flock, [[0, 4], [1, 5], [2, 6], [3, 7]], None),
        (lambda x: torch.cat([x[:, 20:], -x[:, :20]], 1), [[0, 1], [20, 21]], None),
    ],
    ids=["plate", "rod", "network", "flock", "blocks"],
)
def test_the_layout_is_read_off_the_functions(drift, firsts, width):
    layout = find_layout(problem_of(drift, 40))
    assert [indices[:2].tolist() for indices in layout.quantities] == firsts and layout.width == width


@pytest.mark.parametrize(("drift", "picture"), [(lambda x: x @ PLATE, "Snapshots of the field"), (flock, "Paths")])
def test_many_states_are_drawn_as_a_picture_under_the_title_given(drift, picture, tmp_path):
    env = ControlEnv(problem_of(drift, 40), 0.05)
    audit(make_baseline("zero", env), env, [], episodes=2).save(tmp_path, title="<plate>")
    page = (tmp_path / "index.html").read_text()
    assert picture in re.findall(r'alt="(.*?)"', page) and "<h1>Audit: &lt;plate&gt;</h1>" in page
    assert "a problem with 40 states and 1 control:" in page


def test_a_policy_keeps_its_colour_whatever_else_is_audited():
    few, many = colours_of(["sdpi", "optimal"]), colours_of(["sdpi", "zero", "lqr", "mpc", "optimal"])
    assert few.items() <= many.items() and len(set(many.values())) == 5


def test_a_slice_is_taken_where_the_control_varies():
    def law(t, x):  # the first control never moves, and the second is saturated but near x[2] = -x[3]
        return torch.stack([0 * t + 1, (-12 * (x[:, 2] + x[:, 3])).clamp(-1, 1)], 1)

    problem = problem_of(lambda x: 0 * x, 4, controls=2)
    slices = take_slices(problem, law, None, rollout(problem, law, problem.domain.high[None], 0.05), 0)
    assert list(slices.axes) == ["x[2]", "x[3]"] and (np.abs(slices.surfaces["u[1]"]) < 1).mean() > 0.25
