"""A picture of each worked example under its trained policy. pictures.py draws them."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import sdpi_rl
from sdpi_rl.cli import main as sdpi
from sdpi_rl.simulation.closed_loop import Rollout, rollout

ROOT = Path(__file__).parents[1]
_LINE = {"color": "C0", "linewidth": 0.8, "alpha": 0.7}
# For each panel, its label and the column of [x, u] that it shows.
PANELS = {
    "pendulum": {"angle from upright (rad)": 0, "rate (rad/s)": 1, "torque (N m)": 2},
    "cartpole": {"angle from upright (rad)": 1, "cart (m)": 0, "force (N)": 4},
    "planar_quadrotor": {"sideways (m)": 0, "height (m)": 1, "one rotor's thrust (N)": 6},
    "quadrotor": {"height (m)": 2, "roll (rad)": 3, "one rotor's thrust (N)": 12},
    "thermostat": {"room (K)": 0, "radiator (K)": 1, "heater (W), one episode": 2},
}


def trained(name: str) -> sdpi_rl.SDPI:
    """The agent for envs/NAME.py. It is trained once, and kept in runs/gallery."""
    if not ((folder := ROOT / "runs" / "gallery" / name) / "agent.zip").exists():
        sdpi(["train", str(ROOT / "envs" / f"{name}.py"), "--out", str(folder)])
    return sdpi_rl.SDPI.load(folder)


def episodes(agent: sdpi_rl.SDPI, count: int = 12) -> Rollout:
    starts = agent.problem.sample_starts(count, torch.Generator().manual_seed(0))
    return rollout(agent.problem, agent.act, starts, agent.dt)


def _row(count: int, **options):
    figure = Figure(figsize=(9, 2.4), layout="constrained")
    return figure, figure.subplots(1, count, **options)


def against_time(name: str) -> Figure:
    """Some states and one control."""
    run, (figure, axes) = episodes(agent := trained(name)), _row(3)
    columns = torch.cat([run.states[:-1], run.controls], dim=2).numpy()
    for panel, (label, column) in zip(axes, PANELS[name].items()):
        lines = columns[:, : 1 if "one episode" in label else None, column].copy()
        if column in agent.problem.periodic:  # no line is drawn across the wrap
            lines[1:][np.abs(np.diff(lines, axis=0)) > np.pi] = np.nan
        panel.plot(run.times[:-1], lines, **_LINE)
        panel.set(xlabel="time (s)", ylabel=label)
    return figure


def car() -> Figure:
    """The paths, and where the obstacle is as the cars pass it."""
    run, (figure, (road, steering)) = episodes(trained("car"), 24), _row(2, width_ratios=[2, 1])
    road.plot(run.states[:, :, 0], run.states[:, :, 1], **_LINE)
    passing = run.times[(run.states[:, :, 0] - 3).abs().argmin(0)].median()
    road.plot([3, 3], [-1.25, 1.25], ":", color="tab:red")
    road.plot(3, 0.5 * passing - 1.25, "^", color="tab:red", markersize=12)
    road.plot(6, 0, "*", color="tab:green", markersize=14)
    road.set(xlabel="x (m)", ylabel="y (m)")
    steering.plot(run.times[:-1], run.controls[:, :, 1], **_LINE)
    steering.set(xlabel="time (s)", ylabel="steering (rad)")
    return figure


def oscillators() -> Figure:
    """The energy of the first sites, left alone and under control."""
    run, (figure, axes) = episodes(agent := trained("oscillators"), 1), _row(2, sharey=True)
    alone = rollout(agent.problem, lambda t, x: 0 * run.controls[0], run.states[0], agent.dt)
    for panel, title, each in zip(axes, ("left alone", "every second site driven"), (alone, run)):
        energy = each.states[:, 0, :128].square().unflatten(1, (-1, 2)).sum(2) / 2
        image = panel.imshow(energy, origin="lower", aspect="auto", extent=(0, 64, 0, 1.5), vmin=0, vmax=1.5)
        panel.set(title=title, xlabel="site (the first 64 of 256)")
    axes[0].set_ylabel("time")
    figure.colorbar(image, label="energy")
    return figure


def field() -> Figure:
    """Four moments of one field, left alone and under control."""
    agent = trained("field")
    run = episodes(agent, 1)
    alone = rollout(agent.result.problem, lambda t, x: 0 * run.controls[0], run.states[0], agent.dt)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    rows = figure.subplots(2, 5, subplot_kw={"xticks": [], "yticks": []})
    for row, label, each in zip(rows, ("left alone", "16 heaters"), (alone, run)):
        row[0].set_ylabel(label)
        for panel, time in zip(row, (0, 0.5, 1, 2, 3)):
            image = panel.imshow(
                each.states[round(time / agent.dt), 0].view(16, 16), cmap="RdBu_r", vmin=-1.5, vmax=1.5
            )
            panel.set_title(f"t = {time}" if each is alone else "")
    figure.colorbar(image, ax=rows)
    return figure


def swarm() -> Figure:
    """The agents' paths in three episodes."""
    run = episodes(trained("swarm"), 3)
    figure, axes = _row(3, sharex=True, sharey=True)
    for panel, states in zip(axes, run.states.unbind(1)):
        across, up = states.unflatten(1, (-1, 4))[:, :, :2].unbind(2)
        panel.plot(across, up, **_LINE)
        panel.plot(across[0], up[0], ".", color="0.6")
        panel.plot(across[-1], up[-1], "o", color="tab:green", markersize=4)
        panel.set(aspect="equal")
    return figure
