"""Draw the manual's pictures into docs/images: all of them, or those named on the command line.

They come from the agents in agents/, and from those of the gallery, which are trained once. Three need records that the
repository does not keep, and are otherwise left as they are: `curves` needs agents/crane/tensorboard, which training
writes, `cost-gap` the case `race` of baselines.py, and `paper` the figures of `make reproduce`.
"""

import base64
import functools
import json
import re
import sys
import tempfile
from pathlib import Path

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sdpi_rl
from benchmarks.baselines import CURVES, GOAL, SB3
from benchmarks.gallery import PANELS, against_time, car, episodes, field, oscillators, swarm, trained
from sdpi_rl.runs import open_run
from sdpi_rl.simulation.closed_loop import rollout

ROOT = Path(__file__).parents[1]
STYLE = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
LIMIT = {"color": "tab:red", "linestyle": "--", "linewidth": 1}


def _figure(layout: list[list[str]], height: float, **options):
    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplot_mosaic(layout, **options)


def crane() -> Figure:
    """One move seen from the side, and the speeds of several."""
    run = episodes(agent := sdpi_rl.SDPI.load(ROOT / "agents" / "crane"))
    figure, axes = _figure([["side", "speed"], ["side", "hoist"], ["side", "swing"]], 4.2, width_ratios=[1.15, 1])
    position, _, rope, _, swing, _ = run.states[:, run.states[0, :, 0].argmin()].T.numpy()
    load = np.stack([position + rope * np.sin(swing), -rope * np.cos(swing)])
    axes["side"].axhline(0, color="0.3", linewidth=3)
    axes["side"].plot(*load, color="0.7", linewidth=1)
    for second in range(round(agent.problem.horizon) + 1):
        k, color = round(second / agent.dt), mpl.colormaps["Blues"](0.35 + 0.65 * second / agent.problem.horizon)
        axes["side"].plot([position[k], load[0, k]], [0, load[1, k]], "s-", color=color, markersize=8, linewidth=1)
    axes["side"].set(title="The crane, once a second", xlabel="position (m)", ylabel="height (m)", aspect="equal")
    panels = {"speed": (1, "trolley (m/s)", 1.0), "hoist": (3, "hoist (m/s)", 0.4), "swing": (4, "swing (rad)", None)}
    for name, (i, label, limit) in panels.items():
        axes[name].plot(run.times, run.states[:, :, i], color="C0", linewidth=0.8, alpha=0.7)
        axes[name].set(ylabel=label)
        if limit is not None:
            axes[name].axhline(limit, label="limit", **LIMIT)
            axes[name].legend(loc="center right")
    axes["speed"].set_title(f"From {len(run.costs)} starts")
    axes["swing"].set_xlabel("time (s)")
    return figure


def plant() -> Figure:
    """The crane's trolley on the same drawn plants, with and without training for them, and what the filter finds."""
    agent = trained("uncertain_crane")
    problem = agent.result.problem
    starts = problem.sample_starts(12, torch.Generator().manual_seed(0))
    unaware = sdpi_rl.SDPI.load(ROOT / "agents" / "crane")
    before = rollout(problem, unaware.act, starts, agent.dt, plant=agent.plant)
    after = rollout(problem, agent.own_feedback(), starts, agent.dt, plant=agent.plant)
    figure, axes = _figure([["before", "after", "length"]], 2.8)
    for name, run, title in (("before", before, "Trained for the model"), ("after", after, "Trained for the plant")):
        axes[name].plot(run.times, run.states[:, :, 1], color="C0", linewidth=0.8, alpha=0.7)
        axes[name].axhline(1.0, label="limit", **LIMIT)
        axes[name].set(title=title, xlabel="time (s)", ylabel="trolley (m/s)", ylim=(0.6, 1.2), xlim=(0, 8))
    axes["after"].legend(loc="upper right")
    axes["length"].plot(after.times[:-1], after.estimates[:, :, -1], color="C0", linewidth=0.8, alpha=0.7)
    axes["length"].plot(after.times[-1].expand(len(starts)), starts[:, -1], "k<", markersize=4, label="true")
    axes["length"].set(title="The estimated length", xlabel="time (s)", ylabel="share of the rope's")
    axes["length"].legend(loc="lower right")
    return figure


def landing() -> Figure:
    """Paths to the pad, and the controls along them."""
    run = episodes(agent := trained("landing"))
    figure, axes = _figure([["side", "climb"], ["side", "thrust"], ["side", "tilt"]], 4.2, width_ratios=[1, 1.6])
    for row, end in enumerate(run.ends):
        n, style = int((run.times < end).sum()), {"color": "C0", "linewidth": 0.8, "alpha": 0.7}
        axes["side"].plot(*run.states[: n + 1, row, :2].T, **style)
        axes["climb"].plot(run.times[: n + 1].clamp(max=end), run.states[: n + 1, row, 3], **style)
        for j, name in enumerate(("thrust", "tilt")):
            axes[name].step(run.times[:n], run.controls[:n, row, j], where="post", **style)
    pad = agent.problem.target_box
    axes["side"].axhline(0, color="0.3", linewidth=1)
    axes["side"].plot([pad.low[0], pad.high[0]], [0, 0], color="tab:green", linewidth=5, label="pad")
    axes["side"].set(title=f"From {len(run.costs)} starts", xlabel="range (m)", ylabel="height (m)")
    axes["side"].legend()
    axes["climb"].set(ylabel="climb rate (m/s)")
    axes["thrust"].set(ylabel="thrust (m/s²)")
    axes["tilt"].set(ylabel="tilt (rad)", xlabel="time (s)")
    return figure


def reactor() -> Figure:
    """One long run, in which the set-point steps."""
    agent, hold = sdpi_rl.SDPI.load(ROOT / "agents" / "reactor"), 30.0
    env, state, rows = sdpi_rl.ControlEnv(agent.problem, agent.dt, episode_time=hold), [0.5, 350.0, 330.0], []
    figure, axes = _figure([["temperature"], ["coolant"], ["rate"]], 4.6, sharex=True, height_ratios=[2, 1, 1])
    for number, set_point in enumerate((355.0, 342.0, 358.0, 348.0)):
        observation, _ = env.reset(options={"state": state, "parameters": [set_point]})
        for step in range(round(hold / agent.dt)):
            rate = agent.control(0.0, observation[:3], [set_point])[0]
            rows.append((number * hold + step * agent.dt, set_point, *observation[1:3], rate))
            observation = env.step(agent.predict(observation)[0])[0]
        state = observation[:3]
        axes["temperature"].text(rows[-1][0] - 1, set_point + 0.6, f"offset {state[1] - set_point:+.3f} K", ha="right")
    t, asked, temperature, coolant, rate = np.array(rows).T
    axes["temperature"].plot(t, asked, "k--", linewidth=1, label="set-point")
    axes["temperature"].plot(t, temperature)
    axes["temperature"].set(ylabel="reactor (K)", ymargin=0.12)
    axes["temperature"].legend(loc="lower left")
    axes["coolant"].plot(t, coolant)
    axes["coolant"].set(ylabel="coolant (K)")
    axes["rate"].step(t, rate, where="post")
    for limit in (agent.problem.controls.low, agent.problem.controls.high):
        axes["rate"].axhline(float(limit), **LIMIT)
    axes["rate"].set(ylabel="its rate (K/min)", xlabel="time (min)")
    return figure


def free_run() -> Figure:
    """The second test of docs/step-test.md, from that page's own code."""
    page = (ROOT / "docs" / "step-test.md").read_text(encoding="utf-8")
    names: dict = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]), names)
    test = names["test"]
    figure, axes = _figure([["block"], ["power"]], 3.4, sharex=True, height_ratios=[3, 1])
    axes["block"].plot(test.times, test.next_states, ".", color="0.6", markersize=4, label="readings")
    axes["block"].plot(test.times, sdpi_rl.identify(names["log"]).simulate(test), "C1--", label="no extra states")
    axes["block"].plot(test.times, names["free_run"], "C0", label='extra_states="auto"')
    axes["block"].set(ylabel="block (°C)")
    axes["block"].legend()
    axes["power"].step(test.times, test.controls, "0.3", where="post")
    axes["power"].set(ylabel="power", xlabel="time (s)")
    return figure


def audit() -> bytes:
    """The episode that the crane's audit page shows."""
    agent, env = open_run(ROOT / "agents" / "crane")
    with tempfile.TemporaryDirectory() as folder:
        sdpi_rl.audit(agent, env, ["lqr", "optimal"], episodes=8).save(folder)
        page = Path(folder, "index.html").read_text(encoding="utf-8")
    return base64.b64decode(re.search(r"Trajectories and controls.*?base64,([^\"]+)", page, re.DOTALL)[1])


def curves() -> Figure | None:
    """Three of the crane's TensorBoard curves, against time."""
    if not (folder := ROOT / "agents" / "crane" / "tensorboard" / "SDPI_1").exists():
        return None
    events = EventAccumulator(str(folder)).Reload()
    figure, axes = _figure([["rollout/violation", "rollout/cost", "rollout/gap"]], 2.4, sharex=True)
    for tag, panel in axes.items():
        seconds, values = np.array([(point.wall_time, point.value) for point in events.Scalars(tag)]).T
        panel.plot(seconds - events.FirstEventTimestamp(), values, ".-")
        panel.set(title=tag, xlabel="seconds")
    axes["rollout/gap"].set_ylim(bottom=0)
    return figure


def cost_gap() -> Figure | None:
    """SDPI against the trained baselines, on seed 0."""
    files = {name: CURVES / f"{name}-0.json" for name in ("sdpi", "direct", *SB3)}
    if not all(path.exists() for path in files.values()):
        return None
    axes = Figure(figsize=(6.4, 3.8), layout="constrained").subplots()
    for name, path in files.items():
        seconds, gaps = np.array(json.loads(path.read_text())).T
        axes.loglog(seconds, 100 * np.minimum.accumulate(gaps), marker="" if name in SB3 else "o", label=name)
    axes.axhline(100 * GOAL, color="0.6", linestyle=":")
    axes.set(
        xlabel="training time (s)", ylabel="least cost so far above optimal (%)", title="Duffing, 64 initial states"
    )
    axes.legend()
    return axes.figure


def paper() -> Figure | None:
    """The main figures of the reproduction, side by side."""
    names = "consistency", "spurious-solution", "duffing", "learned-values", "active-box", "allen-cahn"
    files = [ROOT / "results" / "paper" / f"{name}.png" for name in names]
    if not all(path.exists() for path in files):
        return None
    figure = Figure(figsize=(10.4, 10.8))
    for panel, path in zip(figure.subplots(3, 2).flat, files):
        panel.imshow(imread(path))
        panel.set_axis_off()
    figure.subplots_adjust(0, 0, 1, 1, 0, 0)
    return figure


if __name__ == "__main__":
    drawers = {
        draw.__name__: draw
        for draw in (
            crane,
            plant,
            landing,
            reactor,
            car,
            oscillators,
            field,
            swarm,
            free_run,
            audit,
            curves,
            cost_gap,
            paper,
        )
    }
    drawers |= {name: functools.partial(against_time, name) for name in PANELS}
    pictures = {name.replace("_", "-"): draw for name, draw in drawers.items()}
    if unknown := set(sys.argv[1:]) - set(pictures):
        sys.exit(f"No picture is called {', '.join(sorted(unknown))}. There are: {', '.join(pictures)}.")
    for name in sys.argv[1:] or pictures:
        path = ROOT / "docs" / "images" / f"{name}.png"
        with mpl.rc_context(STYLE):
            if isinstance(picture := pictures[name](), Figure):
                picture.savefig(path, dpi=110)
            elif picture is not None:
                path.write_bytes(picture)
        print(f"{name}: {'left as it is, for want of its records' if picture is None else 'drawn'}")
